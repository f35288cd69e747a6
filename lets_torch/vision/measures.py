"""What can be measured on one image alone: its texture, colour, sharpness and noise.

Each function takes a batch of floats in [0, 1] and gives a row for each image. Energies are logarithms, so that their
differences do not depend on contrast.
"""

from functools import cache

import torch
from torch.nn import functional

from ..devices import STEEPEST_RESIZE

SMALL_SIDE = 32
# The coarsest scale of the spectrum is a quarter, and its filters span three pixels.
_SHORTEST_SIDE = 16
_MOST_CHANNELS = 8
# A quarter of an 8-bit level: below it lies only rounding.
_FAINT = 1e-3
# A judgement: a pixel within about five levels of black or white counts as clipped.
_CLIPPED = 0.02
_JPEG_BLOCK = 8


def measure(images: torch.Tensor) -> torch.Tensor:
    """Return a row (n, measures) with all that the views need of each image (n, channels, height, width)."""
    return torch.cat([values.flatten(1) for values in _measures(images).values()], 1)


def unpacked(rows: torch.Tensor, channels: int) -> dict[str, torch.Tensor]:
    """Return the parts of `measure`'s rows by name. "small" is a copy of the image, for the views that are learnt."""
    shapes = _shapes(channels)
    parts = rows.split([shape.numel() for shape in shapes.values()], 1)
    return {name: part.unflatten(1, shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


def measure_count(channels: int) -> int:
    """Return the length of `measure`'s rows for images with so many channels."""
    return sum(shape.numel() for shape in _shapes(channels).values())


@cache
def _shapes(channels: int) -> dict[str, torch.Size]:
    blank = torch.zeros(1, channels, _SHORTEST_SIDE, _SHORTEST_SIDE, device="cpu")
    return {name: values.shape[1:] for name, values in _measures(blank).items()}


def _measures(images: torch.Tensor) -> dict[str, torch.Tensor]:
    """Return the measures of images (n, channels, height, width) by name.

    "small" is (n, channels, 32, 32), and "texture", "colour" and "quality" are each (n, measures).
    """
    if images.shape[1] > _MOST_CHANNELS:
        # Adjacent bands are averaged.
        images = torch.stack([bands.mean(1) for bands in images.tensor_split(_MOST_CHANNELS, 1)], 1)
    if min(images.shape[2:]) < _SHORTEST_SIDE:
        images = _resized(images, [max(side, _SHORTEST_SIDE) for side in images.shape[2:]])
    grey = images.mean(1, keepdim=True)
    spectrum = _spectrum(grey)
    quality = [*_sharpness(spectrum), *_noise(grey), *_patterns(grey)]
    colour = _tones(grey)
    if images.shape[1] > 1:
        colour.extend(_hues(images, chroma=images - grey))
    return {
        "small": _resized(images, [SMALL_SIDE, SMALL_SIDE]),
        # The first energy of each scale is only the brightness.
        "texture": spectrum.flatten(2)[:, :, 1:].flatten(1),
        "colour": torch.stack(colour, 1),
        "quality": torch.stack(quality, 1),
    }


def _resized(images: torch.Tensor, size: list[int]) -> torch.Tensor:
    is_steep = max(side / new for side, new in zip(images.shape[2:], size, strict=True)) > STEEPEST_RESIZE
    resized = functional.interpolate(images.cpu() if is_steep else images, size, mode="bilinear", antialias=True)
    return resized.to(images.device)


def _log(values: torch.Tensor) -> torch.Tensor:
    return (values + _FAINT).log()


def _mean(values: torch.Tensor) -> torch.Tensor:
    return values.flatten(1).mean(1)


def _energy(values: torch.Tensor) -> torch.Tensor:
    """Return the logarithm of each image's mean absolute value."""
    return _log(_mean(values.abs()))


def _orders(images: torch.Tensor, axis: int) -> list[torch.Tensor]:
    """Return the sum, the slope and the curvature of every three pixels along `axis`."""
    before, middle, after = _shifts(images, axis, 3)
    sides = before + after
    return [sides + middle, after - before, sides.sub(middle, alpha=2)]


def _curvature(images: torch.Tensor, axis: int) -> torch.Tensor:
    before, middle, after = _shifts(images, axis, 3)
    return (before + after).sub_(middle, alpha=2)


def _shifts(images: torch.Tensor, axis: int, count: int) -> list[torch.Tensor]:
    """Return `count` views of the images, each a pixel further along `axis`."""
    return [images.narrow(axis, start, images.shape[axis] - count + 1) for start in range(count)]


def _deviation(values: torch.Tensor) -> torch.Tensor:
    """Return the standard deviation over the last axis. On a CPU, `std` takes several times as long."""
    return (values - values.mean(-1, keepdim=True)).square_().sum(-1).div(values.shape[-1] - 1).sqrt()


def _spectrum(grey: torch.Tensor) -> torch.Tensor:
    """Return the energies (n, 3 scales, 3 orders down, 3 orders across) at the full size, a half and a quarter."""
    energies = []
    for _ in range(3):
        for down in _orders(grey, 2):
            energies += [_energy(across) for across in _orders(down, 3)]
        grey = functional.avg_pool2d(grey, 2)
    return torch.stack(energies, 1).unflatten(1, (3, 3, 3))


def _sharpness(spectrum: torch.Tensor) -> list[torch.Tensor]:
    """Return how fast the energy falls towards fine detail, in all and in each direction."""
    slope = (spectrum[:, :, 0, 1] + spectrum[:, :, 1, 0]) / 2
    curvature = (spectrum[:, :, 0, 2] + spectrum[:, :, 2, 0]) / 2
    finest = spectrum[:, :, 2, 2]
    across = spectrum[:, 0, 0, 2] - spectrum[:, 0, 0, 1]
    down = spectrum[:, 0, 2, 0] - spectrum[:, 0, 1, 0]
    return [
        slope[:, 0],
        across,
        down,
        across - down,
        curvature[:, 0] - curvature[:, 1],
        curvature[:, 1] - curvature[:, 2],
        finest[:, 0] - finest[:, 1],
        finest[:, 0] - curvature[:, 0],
    ]


def _noise(grey: torch.Tensor) -> list[torch.Tensor]:
    """Return the grain, which shows where the image is calmest, and the peaks that specks and hard edges make."""
    residual = _curvature(_curvature(grey, 2), 3).abs()
    cells = functional.avg_pool2d(residual, 4).flatten(1).sort(1).values
    floor = _log(cells[:, cells.shape[1] // 8])
    usual = _log(_mean(residual))
    peak = _log(residual.flatten(1).amax(1))
    return [floor, floor - usual, peak, peak - usual]


def _patterns(grey: torch.Tensor) -> list[torch.Tensor]:
    """Return the marks of machines: flat areas, the grids of compression and enlargement, and stripes."""
    # The two directions are summed, which leaves two measures.
    grids = _grids(grey, along=2, other=3) + _grids(grey, along=3, other=2)
    stripes = [_stripes(grey, along=2, other=3), _stripes(grey, along=3, other=2)]
    return [*_flatness(grey), *grids, *stripes]


def _grids(grey: torch.Tensor, along: int, other: int) -> torch.Tensor:
    """Return (2, n): how much the steps `along` an axis stand out at the edges of JPEG's blocks, and at odd pixels."""
    # Logarithms first, so that the calm areas, where a grid shows, count as much as the edges.
    profile = _log(grey.diff(3, along).abs()).mean(other).flatten(1)
    phases = torch.stack([profile[:, phase::_JPEG_BLOCK].mean(1) for phase in range(_JPEG_BLOCK)], 1)
    phases = phases - phases.mean(1, keepdim=True)
    return torch.stack([phases[:, -3:].mean(1), phases[:, 1::2].mean(1)])


def _stripes(grey: torch.Tensor, along: int, other: int) -> torch.Tensor:
    """Return how much of the curvature `along` an axis is left after averaging over the `other`."""
    curvature = _curvature(grey, along)
    return _energy(curvature.mean(other)) - _energy(curvature)


def _flatness(grey: torch.Tensor) -> list[torch.Tensor]:
    """Return how much of the image is flat, and how much of its flattest square of 5 x 5 pixels."""
    change = grey.diff(dim=2).abs()[..., 1:] + grey.diff(dim=3).abs()[..., 1:, :]
    flat = (1 - change / _FAINT).relu()
    # Clipped areas are flat too, and are counted with the tones.
    inner = grey[..., 1:, 1:]
    distance_from_clipping = torch.minimum(inner, 1 - inner)
    blank = flat * (distance_from_clipping / _CLIPPED - 1).clamp(0, 1)
    for axis in (2, 3):
        blank = sum(_shifts(blank, axis, 5), blank.new_zeros(()))
    return [_mean(flat).sqrt(), blank.flatten(1).amax(1) / 25]


def _tones(grey: torch.Tensor) -> list[torch.Tensor]:
    """Return the brightness, the contrast, the ends of the range, how much is clipped there, and the vignetting."""
    values = grey.flatten(1)
    down = torch.linspace(-1, 1, grey.shape[2], device=grey.device)
    across = torch.linspace(-1, 1, grey.shape[3], device=grey.device)
    squared_radius = down[:, None] ** 2 + across**2
    vignetting = _mean(_log(grey + 0.05) * (squared_radius - squared_radius.mean()))
    black = _mean((1 - values / _CLIPPED).relu()).sqrt()
    white = _mean((1 - (1 - values) / _CLIPPED).relu()).sqrt()
    return [values.mean(1), _log(_deviation(values)), values.amin(1), values.amax(1), black, white, vignetting]


def _hues(images: torch.Tensor, chroma: torch.Tensor) -> list[torch.Tensor]:
    """Return each channel's cast and gain, the saturation, and the grain of the colour."""
    # The grey-edge hypothesis: whatever the colours of a scene, under white light its edges average to grey.
    edges = _log(images.diff(dim=2).abs_().mean((2, 3)) + images.diff(dim=3).abs_().mean((2, 3)))
    casts = chroma.mean((2, 3))
    gains = edges - edges.mean(1, keepdim=True)
    grain = _energy(_curvature(chroma, 3)) - _log(_deviation(chroma.flatten(2))).mean(1)
    # The gains sum to zero, so the last says nothing new.
    return [*casts.T, *gains.T[:-1], _energy(chroma), grain]
