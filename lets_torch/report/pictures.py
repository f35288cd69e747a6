"""Pictures of a pool: where the labelled rows lie, and what tells them apart."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from sklearn.decomposition import PCA

from ..models.pool import Pool
from ..results import LabelEfficientResult
from .style import COLOURS, FAINT, Picture, literal, picture

_MAPPED_ROWS = 4000
_SHOWN_FEATURES = 10


def draw_map(axes: Axes, pool: Pool, result: LabelEfficientResult, edges: np.ndarray | None = None) -> None:
    """The pool on its first two principal components. `edges` joins places in `result.queried`."""
    sample = pool.take(pool.order[: min(_MAPPED_ROWS, 2**25 // pool.width)]).cpu().numpy()
    queried = pool.take(result.queried).cpu().numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        basis = PCA(min(2, *sample.shape), random_state=0).fit(sample).components_.T
    basis = np.pad(basis, ((0, 0), (0, 2 - basis.shape[1])))
    background, points = sample @ basis, queried @ basis
    axes.scatter(background[:, 0], background[:, 1], s=5, color=FAINT, linewidths=0, label="pool")
    if edges is not None:
        axes.add_collection(LineCollection(list(points[edges]), colors="#555555", linewidths=0.5, label="tree"))
    for label, colour, marker in zip(sorted(set(result.labels.tolist()), key=str), COLOURS, "o^", strict=False):
        x, y = points[result.labels == label].T
        axes.scatter(x, y, s=16, color=colour, marker=marker, label=literal(label), zorder=3)
    axes.set(xticks=[], yticks=[], xlabel="first principal component", ylabel="second")


def map_figure(pool: Pool, result: LabelEfficientResult) -> Picture:
    figure = picture(5.2, 4.2)
    draw_map(figure.subplots(), pool, result)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def contrast_figure(pool: Pool, sides: dict[str, np.ndarray], names: list[str] | None) -> Picture:
    """The features whose means differ most between two sets of rows."""
    first, second = (pool.take(rows).cpu().numpy() for rows in sides.values())
    shown = np.argsort(-abs(first.mean(0) - second.mean(0)), kind="stable")[:_SHOWN_FEATURES][::-1]
    figure = picture(5.2, 1.6 + 0.28 * len(shown))
    axes, places = figure.subplots(), np.arange(len(shown))
    for title, rows, colour, shift in zip(sides, (first, second), COLOURS[2:], (0.14, -0.14), strict=False):
        axes.hlines(places + shift, *np.quantile(rows[:, shown], [0.25, 0.75], axis=0), color=colour)
        axes.plot(rows[:, shown].mean(0), places + shift, "o", color=colour, label=literal(title, 50))
    axes.axvline(0, color=FAINT, zorder=0)
    axes.set_yticks(places, [literal(names[column] if names else f"feature {column}") for column in shown])
    axes.set_xlabel("standard deviations from the pool's mean")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def image_rows_figure(rows: dict[str, np.ndarray], columns: int) -> Picture:
    """A titled strip of images (n, channels, height, width) for each entry."""
    figure = picture(max(5.2, 0.65 * columns), 1.05 * len(rows))
    for axes, (title, images) in zip(figure.subplots(len(rows), squeeze=False)[:, 0], rows.items(), strict=True):
        strip = np.concatenate(list(images[:columns]), axis=2).transpose(1, 2, 0)
        strip = strip / 255 if strip.dtype == np.uint8 else strip
        axes.imshow(strip[..., :3] if strip.shape[2] >= 3 else strip[..., 0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(literal(title, 60), fontsize=10)
        axes.set_axis_off()
    return figure


@torch.no_grad()
def reconstruction_figure(model: torch.nn.Module, images: torch.Tensor) -> Picture:
    rebuilt = model.reconstruct(images.to(model.device))  # type: ignore[operator, arg-type]
    return image_rows_figure({"images": images.numpy(), "reconstructions": rebuilt.cpu().numpy()}, len(images))
