"""Pictures of one test: its evidence, where the labelled rows lie, and what they look like."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..preprocessing.labels import measurement
from ..preprocessing.ranks import midranks
from .record import StudyVerdict, Verdict
from .style import COLOURS, FAINT, Picture, literal, picture
from .words import pvalue_text

# In inches. It fills the report's column.
_WIDTH = 5.2
# More would make a figure taller than a screen.
_SHOWN_FEATURES = 6
# A null distribution gets a bar for each value, unless the bars would be too many or too thin to see.
_MOST_BARS = 150
_THINNEST_BAR = 1 / 200
# A judgement. The map reaches at most this far beyond the middle nine tenths of the pool, in lengths of that middle.
# For a normal component that is 4.1 standard deviations from the mean.
_MAP_MARGIN = 0.75


def evidence_figure(result: Verdict) -> Picture:
    """Return a picture of how the p-value came about."""
    figure = picture(_WIDTH, 3.3)
    axes = figure.subplots()
    if result.null_distribution is not None and result.observed is not None:
        _draw_null_distribution(axes, result.null_distribution, result.observed)
    else:
        _draw_pvalue(axes, result)
    axes.set_title(pvalue_text(result))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_null_distribution(axes: Axes, permuted: np.ndarray, observed: float) -> None:
    # Values that differ only by rounding are one value.
    permuted = permuted.round(9)
    values, counts = np.unique(permuted, return_counts=True)
    gaps = np.diff(values)
    is_discrete = 1 < len(values) <= _MOST_BARS and gaps.min() > _THINNEST_BAR * np.ptp(values)
    if is_discrete:
        # Even bins would fall unevenly on the few values that a count can take.
        axes.bar(values, counts, 0.9 * gaps.min(), color=FAINT, label="labels shuffled")
    else:
        axes.hist(permuted, bins=35, color=FAINT, label="labels shuffled")
    axes.axvline(observed, color=COLOURS[1], linewidth=2, label="observed")
    axes.set(xlabel="statistic", ylabel="permutations")


def _draw_pvalue(axes: Axes, result: Verdict) -> None:
    """Draw the p-value against the level: after each batch of a sequential study, and otherwise as one point."""
    if isinstance(result, StudyVerdict) and result.design == "sequential" and result.trace is not None:
        labels_used, pvalues = result.trace.T
        axes.step([0, *labels_used], [1, *pvalues], where="post", color=COLOURS[0], label="p-value so far")
        axes.set_xlabel("labels used")
    else:
        axes.plot([0], [result.pvalue], "o", color=COLOURS[0], label="p-value")
        axes.set_xticks([])
    axes.axhline(result.alpha, color=COLOURS[1], linestyle="--", label=f"alpha = {result.alpha:g}")
    axes.set(yscale="log", ylabel="p-value")


def draw_map(
    axes: Axes,
    background: np.ndarray,
    points: np.ndarray,
    result: StudyVerdict,
    edges: np.ndarray | None = None,
    unit: str = "",
) -> None:
    """Draw the labelled `points` (n, 2) over the pool's `background` (m, 2). `edges` (e, 2) joins some of them.

    A far point is drawn at the edge, where it cannot squeeze the others together. `unit` is that of a measurement.
    """
    low, high = np.quantile(background, [0.05, 0.95], axis=0)
    margin = np.where(high > low, _MAP_MARGIN * (high - low), np.inf)
    background = background.clip(low - margin, high + margin)
    points = points.clip(low - margin, high + margin)
    axes.scatter(background[:, 0], background[:, 1], s=5, color=FAINT, linewidths=0, label="pool", rasterized=True)
    if edges is not None:
        axes.add_collection(LineCollection(list(points[edges]), colors="#555555", linewidths=0.5, label="tree"))
    groups = label_groups(result, unit)
    for (title, is_member), colour, marker in zip(groups.items(), cycle(COLOURS), cycle("o^sDv")):
        x, y = points[is_member].T
        axes.scatter(x, y, s=16, color=colour, marker=marker, label=literal(title), zorder=3)
    axes.set(xticks=[], yticks=[], xlabel="first principal component", ylabel="second principal component")


def label_groups(result: StudyVerdict, unit: str = "") -> dict[str, np.ndarray]:
    """Return, by title, a mask of the labelled rows in each class, or in each half of the measurements."""
    labels = result.labels.tolist()
    if result.outcome != "numeric":
        groups = {}
        for name in sorted(set(labels), key=str):
            groups[str(name)] = np.array([label == name for label in labels])
        return groups
    values = np.array([measurement(label) for label in labels])
    median = np.median(values)
    cut = f"{median:.3g} {unit}".rstrip()
    return {f"up to {cut}": values <= median, f"above {cut}": values > median}


def map_figure(background: np.ndarray, points: np.ndarray, result: StudyVerdict, unit: str = "") -> Picture:
    """Return a picture of where in the pool the labels were spent."""
    figure = picture(_WIDTH, 4.2)
    draw_map(figure.subplots(), background, points, result, unit=unit)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def separating_columns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the few columns on which two sets of rows overlap least, in the table's own order.

    Overlap goes by ranks, so a few rows with a rare value count as a few rows, whatever the column's scale.
    """
    apart = np.array([abs(midranks(one, other).mean() - 0.5) for one, other in zip(first.T, second.T, strict=True)])
    farthest_first = np.argsort(-apart, kind="stable")
    return np.sort(farthest_first[:_SHOWN_FEATURES])


def features_figure(sides: dict[str, np.ndarray], names: list[str]) -> Picture:
    """Return a picture of two sets of rows (n, d), by title, on a few features that are each in their own units."""
    shown = separating_columns(*sides.values())
    figure = picture(_WIDTH, 0.7 + 0.72 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False)[:, 0]
    for axes, column in zip(panels, shown, strict=True):
        _draw_feature(axes, names[column], {title: rows[:, column] for title, rows in sides.items()})
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_feature(axes: Axes, name: str, sides: dict[str, np.ndarray]) -> None:
    """Draw each side's share if the feature is 0 or 1, and otherwise its median and quartiles."""
    is_yes_no = all(np.isin(values, (0, 1)).all() for values in sides.values())
    for (title, values), colour, height in zip(sides.items(), COLOURS[2:], (1, 0), strict=False):
        if is_yes_no:
            axes.barh(height, values.mean(), 0.7, color=colour, label=literal(title, 50))
            axes.set_xticks([0, 0.5, 1], ["0%", "50%", "100%"])
        else:
            low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
            axes.hlines(height, low, high, color=colour)
            axes.plot(median, height, "o", color=colour, label=literal(title, 50))
    axes.set(ylim=(-0.7, 1.7))
    axes.set_yticks([0.5], [literal(name)])
    axes.tick_params("y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)


def reconstruction_figure(model: Any, images: Any) -> Picture:
    """Return a strip of `images` (n, channels, height, width), above what the autoencoder `model` makes of them."""
    rebuilt = model.reconstruct(images.to(model.device)).detach()
    strips = {"images": images.numpy(), "reconstructions": rebuilt.cpu().numpy()}
    figure = picture(max(_WIDTH, 0.65 * len(images)), 2.1)
    for axes, (title, pixels) in zip(figure.subplots(2), strips.items(), strict=True):
        strip = np.concatenate(list(pixels), axis=2).transpose(1, 2, 0)
        if strip.dtype == np.uint8:
            strip = strip / 255
        is_colour = strip.shape[2] >= 3
        axes.imshow(strip[..., :3] if is_colour else strip[..., 0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure
