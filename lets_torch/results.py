"""What a test returns."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np

from .inference.effect import Effect

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """`method` says in words how `pvalue` was reached, and `reason` why it needs care, if it does.

    Graph tests give the raw `cross_edges` and `within_edges`. Where labels were permuted, `null_distribution` holds
    the permuted values against which `observed` was ranked. `notes` says what was assumed or changed in reading the
    features.
    """

    statistic: float
    pvalue: float
    alpha: float
    seed: int
    method: str
    reason: str | None = None
    cross_edges: int | None = None
    within_edges: tuple[int, int] | None = None
    observed: float | None = None
    null_distribution: np.ndarray | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)
    reject: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "reject", bool(self.pvalue <= self.alpha))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(getattr(self, item.name), getattr(other, item.name)) for item in fields(self) if item.compare
        )

    def __repr__(self) -> str:
        shown = [f"statistic={self.statistic:.4g}", f"pvalue={self.pvalue:.4g}", f"reject={self.reject}"]
        names = ["labels_used", "method", "reason"]
        shown += [f"{name}={getattr(self, name)!r}" for name in names if getattr(self, name, None) is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    def plot(self) -> "Figure":
        """The evidence: the null distribution, or how it grew as labels came in."""
        from .report.evidence import evidence_figure

        return evidence_figure(self)

    def _repr_html_(self) -> str:
        from .report.page import result_html

        return result_html(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwoSampleResult(Result):
    """`sizes` and `within_edges` are for x, then y."""

    test: str
    sizes: tuple[int, int]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LabelEfficientResult(Result):
    """`queried` holds row positions in the order asked, and `labels` their labels as given.

    `ends` is 1 for a row taken from the high end of the score, -1 for the low end, and 0 otherwise; the high end is
    where the classifier expected the group other than that of `labels[0]`. `within_edges` starts with the group
    of `labels[0]`. `trace` has a row (labels used, value) for each batch: the anytime-valid p-value for
    `Sequential`, and the running statistic for `Adaptive`.
    """

    design: str
    labels_used: int
    queried: np.ndarray
    labels: np.ndarray
    ends: np.ndarray
    trace: np.ndarray | None = None
    outcome: str = "binary"
    effect: Effect | None = None
    columns: "pd.DataFrame | None" = None
