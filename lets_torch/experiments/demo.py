"""From real images to a verdict, with no network."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..datasets.mnist import mnist_or_bundled
from ..datasets.synthetic import DigitMixture
from ..designs.adaptive import Adaptive
from ..designs.sequential import Sequential
from ..designs.three_stage import ThreeStage
from ..devices import Device
from ..graphs.spanning import spanning_tree
from ..planning.power import Run, simulate
from ..preprocessing.pca import plane
from ..preprocessing.pool import Pool
from ..report.pictures import draw_map
from ..report.style import Picture, picture
from ..report.words import headline
from ..results import LabelEfficientResult
from ..seeds import stream
from ..study.oracle import label_efficient_test
from ..vision.embedding import embed, train_autoencoder
from .paper import digit_pool_size

_REPEATS = 5
# As in the paper.
_FOREIGN_SHARE = 0.3
_SHOWN_IMAGES = 8
_DESIGNS = {
    "uniform labelling": ThreeStage(120, query="passive"),
    "three stages, posterior network": ThreeStage(120, initial=60, classifier="network"),
    "adaptive": Adaptive(50),
    "sequential": Sequential(120),
}


@dataclass(frozen=True)
class Demo:
    """`table` has a line for each pool and design: their names, labels, p-value, verdict and other pools' tally."""

    setting: list[str]
    table: list[list[object]]
    figure: Picture


def run_demo(data_dir: Path | None, epochs: int | None, seed: int, device: Device) -> Demo:
    """Return the verdicts of four designs on two pools of digits: one whose groups differ, and one whose do not."""
    images, digits = mnist_or_bundled(data_dir)
    if epochs is None:
        # The bundled digits are few, and need a second pass.
        epochs = 1 if data_dir else 2
    model = train_autoencoder(images, epochs=epochs, seed=seed, device=device, progress=True)
    mixture = DigitMixture(embed(images, model, device=device), digits, _FOREIGN_SHARE, digit_pool_size(digits))
    rows, groups = mixture.rows(stream(seed, "demo"))
    null = replace(mixture, foreign=0)
    pools = {"mixed": (mixture.features[rows], groups), "null": null(stream(seed, "demo"))}
    usual = digits[rows[groups == 0][0]]
    (foreign,) = set(digits[rows]) - {usual}
    setting = [
        f"Two groups of {len(rows) // 2} images of the digit {usual}. Each label tells the group of one image.",
        f"In the mixed pool, {_FOREIGN_SHARE:.0%} of group 1 show the digit {foreign} instead. "
        "In the null pool nothing differs.",
    ]
    results: dict[str, dict[str, LabelEfficientResult]] = {}
    for pool, (features, labels) in pools.items():
        results[pool] = {
            name: label_efficient_test(features, labels.take, design, seed=seed, device=device)
            for name, design in _DESIGNS.items()
        }
    lines: list[list[object]] = []
    for pool, draw in {"mixed": mixture, "null": null}.items():
        repeats = simulate(draw, [(design, _REPEATS) for design in _DESIGNS.values()], Run(seed, device=device))
        for name, repeated in zip(_DESIGNS, repeats, strict=True):
            result = results[pool][name]
            is_false_alarm = pool == "null" and result.reject
            verdict = "False alarm." if is_false_alarm else headline(result)
            tally = f"{round(repeated.power * _REPEATS)} of {_REPEATS}"
            lines.append([pool, name, result.labels_used, f"{result.pvalue:.2g}", verdict, tally])
    figure = _draw(mixture.features[rows], images[rows], results["mixed"], seed, device)
    return Demo(setting, lines, figure)


def _draw(
    features: np.ndarray, images: np.ndarray, results: dict[str, LabelEfficientResult], seed: int, device: Device
) -> Picture:
    """Return, for each design, a map of the rows that it labelled above the last images of each group."""
    figure = picture(13, 5)
    pool = Pool(features, seed, device=device)
    maps, strips = figure.subplots(2, len(results), height_ratios=[3, 1])
    for axes, strip, (name, result) in zip(maps, strips, results.items(), strict=True):
        edges = None
        if result.design == "three-stage":
            edges = spanning_tree(pool.points(result.queried), seed=seed).edges.cpu().numpy()
        draw_map(axes, *plane(pool, result.queried), result, edges)
        axes.set_title(f"{name}\n{result.labels_used} labels, p = {result.pvalue:.2g}", fontsize=10)
        strip.imshow(np.block([_last_images(images, result, group) for group in (0, 1)]), cmap="gray_r")
        strip.set(xticks=[], yticks=[14, 42], yticklabels=["group 0", "group 1"], xlabel="the last images labelled")
    figure.legend(*maps[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _last_images(images: np.ndarray, result: LabelEfficientResult, group: int) -> list[np.ndarray]:
    """Return the images of a group that were labelled last, with blank ones if there are too few."""
    rows = result.queried[result.labels == group][-_SHOWN_IMAGES:]
    blanks = [np.zeros_like(images[0])] * (_SHOWN_IMAGES - len(rows))
    return [*images[rows], *blanks]
