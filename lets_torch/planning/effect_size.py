"""A guess at the size of the difference, for someone who has no labels yet."""

from dataclasses import dataclass
from math import hypot, inf, isfinite
from numbers import Real
from typing import TYPE_CHECKING, ClassVar

from ..advice import option_name, setting
from ..datasets.synthetic import Gaussians, Measurements, ThreeGroups
from ..options import check_count, check_fraction, option

if TYPE_CHECKING:
    import numpy as np

    from .trials import Draw


@dataclass(frozen=True, kw_only=True)
class EffectSize:
    title: ClassVar[str] = "Without a pilot"

    effect_size: float | None = option(
        None, "Assume that the groups' means differ by this many standard deviations in one column (Cohen's d)."
    )
    shift: float | None = option(
        None,
        "Assume that each group's mean lies this many standard deviations from the middle. --shift 0.5 is the same "
        "as --effect-size 1.",
    )
    odds_ratio: float | None = option(
        None,
        "Instead of --effect-size, assume this odds ratio of the label for each standard deviation of "
        "--effect-column, or between that column's values if it has only two.",
    )
    effect_column: str | None = option(
        None, "Put the assumed effect in this column of --features. Default: a random column."
    )
    dimensions: int = option(2, "Without --features, simulate this many features, of which one holds the effect.")
    share: float | None = option(
        None, "Assume that the smallest group makes up this share of the pool. Default: groups of equal size."
    )

    @property
    def is_given(self) -> bool:
        return self.shift is not None or self.effect_size is not None or self.odds_ratio is not None

    @property
    def half(self) -> float:
        """Half of Cohen's d, which is how far each group's mean lies from the middle."""
        return self.shift or (self.effect_size or 0) / 2

    def check(self, kind: str) -> None:
        """Refuse values that are out of range, or that do not go with labels of this `kind`."""
        if self.odds_ratio is not None:
            self._check_odds_ratio(kind)
        whole, half, share = map(option_name, ("effect_size", "shift", "share"))
        if self.shift is not None and self.effect_size is not None:
            raise ValueError(f"Give {whole} or {half}, but not both. A shift of 0.5 means an effect size of 1.")
        for name, value in {whole: self.effect_size, half: self.shift}.items():
            if value is not None and not (isinstance(value, Real) and isfinite(value)):
                raise ValueError(f"{name} must be a finite number; got {value!r}.")
        check_count(option_name("dimensions"), self.dimensions)
        if self.share is not None:
            check_fraction(share, self.share)
            if kind == "numeric":
                raise ValueError(f"{share} is a group's share, and {setting('outcome', kind)} has no groups.")

    def _check_odds_ratio(self, kind: str) -> None:
        name = option_name("odds_ratio")
        is_positive = isinstance(self.odds_ratio, Real) and 0 < float(self.odds_ratio) < inf
        if not is_positive:
            raise ValueError(f"{name} must be a finite number above 0; got {self.odds_ratio!r}.")
        if self.shift is not None or self.effect_size is not None:
            raise ValueError(f"Give {name} or {option_name('effect_size')}, but not both.")
        if self.effect_column is None:
            raise ValueError(f"{name} needs {option_name('effect_column')}, the column to which it refers.")
        if kind != "binary":
            raise ValueError(f"{name} is for two groups, and does not go with {setting('outcome', kind)}.")

    def correlation(self, responses: "np.ndarray") -> float:
        """Return that of the `responses` with the column that matters, which moves by `half` for each unit."""
        slope = abs(self.half) * float(responses.std())
        return slope / hypot(1, slope)

    def sentence(self, kind: str) -> str:
        """Return what is assumed of an effect that was given as Cohen's d."""
        size = abs(2 * self.half)
        column = "one column" if self.effect_column is None else f"the column {self.effect_column!r}"
        if kind == "numeric":
            return f"The measurement has a correlation of {size / hypot(size, 2):.2f} with {column}."
        groups = "three" if kind == "groups" else "two"
        means = "The outer two" if kind == "groups" else "They"
        shares = "of equal size" if self.share is None else f"of which one has {100 * self.share:g}% of the pool"
        return f"There are {groups} groups, {shares}. {means} lie {size:g} standard deviations apart in {column}."


def shift_problem(kind: str, shift: float, dimensions: int, size: int, share: float | None) -> "Draw":
    """Return made-up pools with labels of this `kind`. Without a `share`, the groups are equally large."""
    if kind == "numeric":
        return Measurements(shift, dimensions, size)
    if kind == "groups":
        return ThreeGroups(shift, dimensions, size, share or 1 / 3)
    return Gaussians(shift, dimensions, size=size, share=share or 1 / 2)
