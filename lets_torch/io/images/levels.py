"""One scale of brightness for all images, whatever their source or group.

Stretching each image to its own range would set like images apart, and hide that some are darker. So images of more
than eight bits share `Levels`, and images of several bit depths are put on one scale by `divisors`.

The thresholds here are judgements, not measurements.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

Depth = int | None
"""A bit depth, by its white: such as 255 or 65535, 1 for floats between 0 and 1, and None for values in other units."""

# What this share of the images stays within is the usual range. The others may hold faults, or the finding.
_USUAL_SHARE = 0.9
# A wider fence would clip fewer findings, and leave the usual values less of the scale.
_FENCE_SPANS = 3
# A depth's range is judged from this many images of each source, since each is decoded once more.
_SAMPLED_IMAGES = 64
# The usual bit depths lie two bits apart, or more.
_DEPTH_RATIO = 4
# Floats that were made from 8-bit values may pass 255 a little, as after sharpening or resizing.
_OVERSHOOT = 1.1


# The range that deep images share


class Levels(NamedTuple):
    """For each channel, the values that become 0 and 1. Those beyond are clipped."""

    black: list[float]
    white: list[float]

    def apply(self, pixels: np.ndarray) -> np.ndarray:
        """Return pixels of shape (..., channels, height, width) on the scale from 0 to 1."""
        black = np.array(self.black, np.float32)[..., None, None]
        white = np.array(self.white, np.float32)[..., None, None]
        span = np.where(white > black, white - black, 1)
        return ((pixels - black) / span).clip(0, 1)


def extremes(pixels: np.ndarray) -> np.ndarray:
    """Return an image's least pixel, darkest patch, brightest patch and greatest pixel, with shape (4, channels).

    A patch is 2 x 2 pixels or, since fine noise has none to speak of, any tenth of the image.
    """
    flat = pixels.reshape(len(pixels), -1)
    tenth = flat.shape[1] // 10
    ordered = np.partition(flat, [tenth, -1 - tenth], axis=1)
    dark = ordered[:, tenth]
    bright = ordered[:, -1 - tenth]
    if min(pixels.shape[1:]) > 1:
        # A patch is as dark as its brightest pixel, and as bright as its darkest.
        corners = (pixels[:, 1:, 1:], pixels[:, 1:, :-1], pixels[:, :-1, 1:], pixels[:, :-1, :-1])
        dark = np.minimum(dark, reduce(np.maximum, corners).min((1, 2)))
        bright = np.maximum(bright, reduce(np.minimum, corners).max((1, 2)))
    return np.stack([flat.min(1), dark, bright, flat.max(1)])


def shared_levels(image_extremes: np.ndarray) -> tuple[Levels, np.ndarray]:
    """Return the levels for images with these `extremes`, shape (images, 4, channels), and whether each is clipped.

    A fence stands three spans beyond what most images reach. A lone pixel or line beyond it in a few images is a
    fault of the sensor and has no say. Anything more may be the finding, and stretches the range as far as the fence.
    """
    least, dark, bright, greatest = image_extremes.astype(np.float64).transpose(1, 0, 2)
    low = np.quantile(dark, 1 - _USUAL_SHARE, axis=0, method="higher")
    high = np.quantile(bright, _USUAL_SHARE, axis=0, method="lower")
    # Where most images are flat, lone pixels are all that there is to see.
    margin = np.where(high > low, _FENCE_SPANS * (high - low), np.inf)
    white = _upper_level(greatest, bright, fence=high + margin)
    black = -_upper_level(-least, -dark, fence=margin - low)
    # Zero stays black unless that would waste most of the range.
    black[(black > 0) & (black <= white / 2)] = 0
    is_clipped = ((least < black) | (greatest > white)).any(1)
    return Levels(black.tolist(), white.tolist()), is_clipped


def _upper_level(pixels: np.ndarray, patches: np.ndarray, fence: np.ndarray) -> np.ndarray:
    """Return each channel's white, from each image's greatest pixel and brightest patch, shape (images, channels)."""
    is_beyond = pixels > fence
    is_rare = is_beyond.mean(0) <= 1 - _USUAL_SHARE
    trusted = np.where(is_beyond & is_rare, patches, pixels)
    return np.minimum(trusted.max(0), fence)


# Images of several depths


class Reach(NamedTuple):
    """The values that all but the darkest and the brightest tenth of some images stay within."""

    low: float
    high: float


def dark_and_bright(pixels: np.ndarray) -> tuple[float, float]:
    """Return the darkest and the brightest patch in any channel of an image."""
    _, dark, bright, _ = extremes(pixels)
    return float(dark.min()), float(bright.max())


def reach_of(ends: list[tuple[float, float]]) -> Reach:
    """Return the reach of some images, from `dark_and_bright` of each."""
    dark, bright = np.array(ends).T
    return Reach(float(np.quantile(dark, 0.1)), float(np.quantile(bright, 0.9)))


def sampled(count: int) -> np.ndarray:
    """Return the evenly spread positions, among `count` images, from which their reach is judged."""
    return np.linspace(0, count - 1, min(count, _SAMPLED_IMAGES)).astype(int)


def divisors(reaches: Mapping[Depth, Reach], examples: Mapping[Depth, str]) -> dict[Depth, int] | None:
    """Return what to divide each depth's values by, or None if they are in the same units and deeper than 8 bits.

    Each depth is divided by its white, unless some look as if they held fewer bits than their type. Then the values
    must be alike as they stand, or there is no telling a darker image from another scale. That is refused, and
    `examples` names an image of each depth for the message.
    """
    used_shares = {depth: reach.high / depth for depth, reach in reaches.items() if depth}
    all_have_a_white = len(used_shares) == len(reaches)
    if all_have_a_white:
        # If all images are dark, a small share is no sign of fewer bits.
        least_share = min(1 / _DEPTH_RATIO, max(used_shares.values()) / 2)
        use_their_bits = all(depth <= 255 or share >= least_share for depth, share in used_shares.items())
        if use_their_bits:
            return {depth: depth for depth in used_shares}
    if _are_alike(list(reaches.values())):
        if 255 not in reaches:
            return None
        fit_8_bits = all(reach.high <= _OVERSHOOT * 255 for reach in reaches.values())
        if fit_8_bits:
            return dict.fromkeys(reaches, 255)
    scales = [
        f"{describe(depth)} from {reach.low:.3g} to {reach.high:.5g}, as in {examples[depth]}"
        for depth, reach in reaches.items()
    ]
    raise ValueError(
        f"The images are on different scales: {'; and '.join(scales)}. That alone would set them apart, and which "
        "values are equally bright is unclear. Convert them all to one type and scale."
    )


def _are_alike(reaches: list[Reach]) -> bool:
    """Return whether the reaches are of about one size, and either all or none extend well below zero."""
    sizes = [max(reach.high, -reach.low) for reach in reaches]
    are_centred = {-reach.low > size / _DEPTH_RATIO for reach, size in zip(reaches, sizes, strict=True)}
    return max(sizes) <= _DEPTH_RATIO * min(sizes) and len(are_centred) == 1


def describe(depth: Depth) -> str:
    """Return a depth in words, such as "16-bit values"."""
    if depth is None:
        return "floats or signed values"
    if depth == 1:
        return "floats within 0 and 1"
    return f"{depth.bit_length()}-bit values"
