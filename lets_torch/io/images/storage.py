"""Facts of how images were stored, and a warning when one goes with the group.

Resizing, rounding and compression each leave a mark in the pixels, which a test finds as readily as a real difference.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...notes import Note

# These are judgements. Groups that were stored alike draw a warning about one fact at most once in a thousand times,
# and a fact has to set a tenth of a group apart.
_SIGNIFICANCE = 1e-3
_LEAST_GAP = 0.1
# With fewer images in a group, a fact that all of them share says little.
_FEWEST_IMAGES = 4


class Storage(NamedTuple):
    """How one image was stored. Each fact but the size, (height, width), is in words, or None if it does not apply."""

    size: tuple[int, ...]
    depth: str
    format: str | None = None
    compression: str | None = None


class _Contrast(NamedTuple):
    """So many images of a group, and so many of all others, have some `trait`."""

    trait: str
    group: str
    inside: int
    group_size: int
    outside: int
    others_size: int

    @property
    def gap(self) -> float:
        return self.inside / self.group_size - self.outside / self.others_size

    def pvalue(self) -> float:
        """Return the one-sided p-value of Fisher's exact test."""
        from scipy.stats import hypergeom

        total = self.group_size + self.others_size
        return float(hypergeom.sf(self.inside - 1, total, self.inside + self.outside, self.group_size))


def storage_warnings(counts: Mapping[str, Counter[Storage]]) -> list[Note]:
    """Return a warning for each fact that goes with the group. `counts` holds the images of each group, by its name."""
    warnings = []
    for fact in Storage._fields:
        contrast = _telling_contrast(_counts_of(fact, counts), fact)
        if contrast is None:
            continue
        text = (
            f"The images' {fact} goes with their folder or group: {contrast.inside:,} of {contrast.group_size:,} in "
            f"{contrast.group} are {contrast.trait}, and {contrast.outside:,} of the {contrast.others_size:,} others. "
            f"That alone can pass for a difference. Export all from their originals in one {fact}, or compare only "
            "those that were stored alike."
        )
        warnings.append(Note.warning(text))
    return warnings


def _counts_of(fact: str, counts: Mapping[str, Counter[Storage]]) -> dict[str, Counter[Any]]:
    """Return how often each group has each value of one fact, for the groups with enough images that have any."""
    by_group = {}
    for group, stored in counts.items():
        values = Counter[Any]()
        for storage, count in stored.items():
            values[getattr(storage, fact)] += count
        del values[None]
        if values.total() >= _FEWEST_IMAGES:
            by_group[group] = values
    return by_group


def _telling_contrast(by_group: dict[str, Counter[Any]], fact: str) -> _Contrast | None:
    """Return the trait that best tells a group from the rest, or None if chance could explain it."""
    everyone = sum(by_group.values(), Counter[Any]())
    if len(by_group) < 2 or len(everyone) < 2:
        return None
    contrasts = []
    for group, own in by_group.items():
        group_size = own.total()
        others_size = everyone.total() - group_size
        for trait, inside, in_all in _traits(own, everyone, fact):
            contrasts.append(_Contrast(trait, group, inside, group_size, in_all - inside, others_size))
    best = max(contrasts, key=lambda contrast: contrast.gap)
    separates_two_values = best.gap == 1 and len(everyone) == 2
    # Bonferroni's bound allows for the search among traits and groups.
    if separates_two_values or (best.gap >= _LEAST_GAP and best.pvalue() * len(contrasts) <= _SIGNIFICANCE):
        return best
    return None


def _traits(own: Counter[Any], everyone: Counter[Any], fact: str) -> Iterator[tuple[str, int, int]]:
    """Yield each trait in words, with the number of images that have it in one group and in all."""
    if fact != "size":
        yield from ((value, own[value], count) for value, count in everyone.items())
        return
    for (height, width), count in everyone.items():
        yield f"{width} x {height} pixels", own[height, width], count
    # Crops have many sizes, and one group's may yet be the smaller.
    inside = 0
    in_all = 0
    for height, width in sorted(everyone, key=lambda size: size[0] * size[1]):
        inside += own[height, width]
        in_all += everyone[height, width]
        yield f"no larger than {width} x {height} pixels", inside, in_all
