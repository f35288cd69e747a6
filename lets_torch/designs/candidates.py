"""What a finding can be put down to, by name: a pool's columns, the views of its images, its phrases and its words.

A slot that confirms a candidate stores its number. A column has its position, from 1. Any other candidate has a hash
of its kind and name, so that its number does not depend on which other candidates there are.
"""

from typing import TYPE_CHECKING, Any, NamedTuple
from zlib import crc32

import numpy as np

from ..preprocessing.named_columns import column_name, embedding_columns, named_hints, telling_columns

if TYPE_CHECKING:
    from ..inference.description import Description
    from .prepared_pool import PreparedPool

# Above the position of any column.
FIRST_NAMED = 2**32
# These only bound the cost. On the fewest units, a correlation has a standard error of 0.02.
_FEWEST_DESCRIBED_UNITS = 2048
_MOST_DESCRIBED_CELLS = 2**22


class Named(NamedTuple):
    """A candidate that is no column. Its `kind` is "view", "phrase" or "word"."""

    kind: str
    name: str

    @property
    def number(self) -> int:
        return FIRST_NAMED + crc32(f"{self.kind} {self.name}".encode(errors="backslashreplace"))


WHOLE_EMBEDDING = Named("view", "embedding")
"""What is tested if nothing about a pool has a name."""


def describe_pool(prepared: "PreparedPool", scores: np.ndarray) -> "Description":
    """Return the pool's candidates by their correlation with the `scores` (rows,), over a random sample of units."""
    from ..inference.description import describe_scores

    features = prepared.features
    pool = prepared.pool
    units = pool.order[: max(_FEWEST_DESCRIBED_UNITS, _MOST_DESCRIBED_CELLS // pool.width)]
    # As the models see them, so that what strata and covariates explain is no part of the description.
    values = pool.take(units)[:, : pool.own_width].cpu().numpy()

    hints = {name: means[units] for name, means in _hints(prepared).items()}
    return describe_scores(
        scores[prepared.units.rows[units]],
        image_features=values,
        views=features.views,
        columns={column_name(features, column): values[:, column] for column in telling_columns(features)},
        phrases={name: means for name, means in hints.items() if name in features.phrases},
        hints={name: means for name, means in hints.items() if name not in features.phrases},
        words={word: shares[units] for word, shares in prepared.word_shares.items()},
    )


def _hints(prepared: "PreparedPool") -> dict[str, np.ndarray]:
    """Return the units' means (units,) of each hint that the models see, by name."""
    hints = {}
    for column, (name, values) in enumerate(named_hints(prepared.features.metadata), prepared.rows.own_width):
        if column not in prepared.left_out:
            hints[str(name)] = prepared.units.means(values[:, None])[:, 0]
    return hints


def _views(prepared: "PreparedPool") -> dict[str, list[int]]:
    from ..inference.view_strengths import image_views

    return image_views(prepared.features.views) | {WHOLE_EMBEDDING.name: embedding_columns(prepared.features)}


def named_candidate(prepared: "PreparedPool", number: int) -> Named:
    """Return the candidate that has this `number`, which is no column's."""
    names: dict[str, Any] = {"view": _views(prepared), "phrase": _hints(prepared), "word": prepared.word_shares}
    for kind, of_kind in names.items():
        for name in of_kind:
            if Named(kind, name).number == number:
                return Named(kind, name)
    raise ValueError(
        "The study is confirming a word or view that this release does not find in its pool. Finish it with the "
        "release that began it. Its labels are safe."
    )


def candidate_values(prepared: "PreparedPool", number: int, rows: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Return the values (units,) of candidate `number` by position, less what strata and covariates explain.

    A view has many columns, which are combined to fit the `responses` (n,) of the labelled `rows` (n,).
    """
    import torch
    from scipy.stats import rankdata

    pool = prepared.pool
    if number < FIRST_NAMED:
        return pool.column(number - 1)
    kind, name = named_candidate(prepared, number)
    if kind == "view":
        return _fitted_view(prepared, _views(prepared)[name], rows, responses)
    # Ranks, since that is how the models see a hint.
    values = rankdata(_hints(prepared)[name]) if kind == "phrase" else prepared.word_shares[name]
    alone = prepared.rows.derived(torch.tensor(values[:, None], dtype=torch.float64), 1)
    return alone.given(prepared.units.strata, pool.basis, None, ()).column(0)


def _fitted_view(prepared: "PreparedPool", columns: list[int], rows: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Return a ridge regression's fit (units,) by position.

    The study's own model would not do: the verdict needs the same values again, whatever became of that model.
    """
    from sklearn.linear_model import Ridge

    pool = prepared.pool
    labelled = pool.take(prepared.units.of_row[rows])[:, columns].cpu().double().numpy()
    # A judgement, on standardised columns: with so few labels, the penalty weighs as much as they do.
    slopes = Ridge(len(rows)).fit(labelled, responses).coef_
    return np.concatenate([part[:, columns].cpu().double().numpy() @ slopes for part in pool.parts()])
