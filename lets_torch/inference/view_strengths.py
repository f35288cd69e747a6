"""One strength for each view of images, on the scale of a single column's correlation with a score.

A view stands for the combination of its columns that follows the score best, so its strength is a multiple correlation.
Two things would make that unfair.

- Many columns fit anything a little. So R^2 is adjusted for their number, which leaves it about zero by chance.
- Content, layout and texture are made from the pixels, and so see blur, noise and a cast too. So they count only for
  what they add to the views that measure those: theirs is a semipartial correlation.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..preprocessing.ranks import z_scores
from ..preprocessing.views import named_views

ACQUISITION = ("colour", "sharpness and noise")
"""The views that tell how an image was acquired, more than what it shows."""

_GREY_COLOUR_COLUMNS = 7
# A judgement: with fewer rows for each direction, the adjusted R^2 is too unsteady to rank by.
_ROWS_A_DIRECTION = 5
# Of a standardised column's variance. Less is the rounding of float32.
_NEGLIGIBLE_VARIANCE = 1e-8


def fitted_views(
    scores: np.ndarray, features: np.ndarray, views: Sequence[int]
) -> Iterator[tuple[str, float, np.ndarray]]:
    """Yield each view's name, its strength in [0, 1], and the combination (n,) of its columns that fits the `scores`.

    `features` (n, d) are those of `image_features`, in groups of the widths `views`. Any others yield nothing.
    """
    groups = image_views(views)
    if not groups:
        return
    centred = scores - scores.mean()
    acquisition = _directions(z_scores(features[:, [column for name in ACQUISITION for column in groups[name]]]))
    for name, columns in groups.items():
        values = z_scores(features[:, columns])
        target = centred
        freedom = len(scores) - 1
        if name not in ACQUISITION:
            values -= acquisition @ (acquisition.T @ values)
            target = centred - acquisition @ (acquisition.T @ centred)
            freedom -= acquisition.shape[1]
        directions = _directions(values)
        count = directions.shape[1]
        if not count:
            continue
        fitted = directions @ (directions.T @ target)
        residuals = target - fitted
        by_chance = count * (residuals @ residuals) / (freedom - count)
        explained = max(0.0, fitted @ fitted - by_chance)
        yield name, float(np.sqrt(explained / (centred @ centred))), fitted


def image_views(views: Sequence[int]) -> dict[str, list[int]]:
    """Return the columns of each view of images by name, or nothing for other views. A model's count as content."""
    groups = {name: list(range(part.start, part.stop)) for name, part in named_views(tuple(views)).items()}
    if "colour" not in groups:
        return {}
    groups["content"] = groups.get("content", []) + groups.pop("model", [])
    if len(groups["colour"]) > _GREY_COLOUR_COLUMNS:
        # The last measure of a colour image is the grain of its colour, which is noise.
        groups["sharpness and noise"].append(groups["colour"].pop())
    return groups


def _directions(values: np.ndarray) -> np.ndarray:
    """Return orthonormal columns (n, r) that span the `values` (n, d), or their leading components if rows are few."""
    variances, vectors = np.linalg.eigh(values.T @ values / len(values))
    leading = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE)[::-1][: len(values) // _ROWS_A_DIRECTION]
    return values @ (vectors[:, leading] / np.sqrt(len(values) * variances[leading]))
