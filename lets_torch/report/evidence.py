"""The picture of how a p-value came about."""

import numpy as np
from matplotlib.axes import Axes

from ..results import Result
from .style import COLOURS, FAINT, Picture, picture
from .words import pvalue_text


def evidence_figure(result: Result) -> Picture:
    figure = picture(5.2, 3.3)
    axes, trace = figure.subplots(), getattr(result, "trace", None)
    if result.null_distribution is not None and result.observed is not None:
        _null_distribution(axes, result.null_distribution, result.observed)
    else:
        if trace is not None and getattr(result, "design", None) == "sequential":
            axes.step([0, *trace[:, 0]], [1, *trace[:, 1]], where="post", color=COLOURS[0], label="p-value so far")
            axes.set_xlabel("labels used")
        else:
            axes.plot([0], [result.pvalue], "o", color=COLOURS[0], label="p-value")
            axes.set_xticks([])
        axes.axhline(result.alpha, color=COLOURS[1], linestyle="--", label=f"alpha = {result.alpha:g}")
        axes.set(yscale="log", ylabel="p-value")
    axes.set_title(pvalue_text(result))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _null_distribution(axes: Axes, permuted: np.ndarray, observed: float) -> None:
    values, counts = np.unique(permuted.round(9), return_counts=True)
    if 1 < len(values) <= 150 and np.diff(values).min() > np.ptp(values) / 200:
        # Even bins would fall unevenly on the few values that a count can take.
        axes.bar(values, counts, 0.9 * np.diff(values).min(), color=FAINT, label="labels shuffled")
    else:
        axes.hist(permuted.round(9), 35, color=FAINT, label="labels shuffled")
    axes.axvline(observed, color=COLOURS[1], linewidth=2, label="observed")
    axes.set(xlabel="statistic", ylabel="permutations")
