"""What a graph is, and how large a one may be asked for. Options are checked with this, so it does not load torch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..options import check_count

if TYPE_CHECKING:
    import torch

# The solver holds all n x n lengths, and its time can grow as n^3. At this size one such matrix takes 288 MB.
MATCHING_LIMIT = 6_000


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph on rows, as `spanning_tree` and `perfect_matching` return it.

    For a batch of trees, the tensors have one more axis in front.

    Attributes
    ----------
    edges : int64 tensor (m, 2)
        The positions of the two rows that each edge joins, with the smaller one first.
    lengths : tensor (m,)
        The length of each edge.
    size : int, optional
        The number of rows, by which `graph_test` checks its labels. For a graph of your own, it is needed only if the
        last row has no edge.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.spanning_tree([0.0, 1.0, 4.0]).lengths.tolist()
    [1.0, 3.0]
    """

    edges: "torch.Tensor"
    lengths: "torch.Tensor"
    size: int | None = None

    def __repr__(self) -> str:
        batch = f"{len(self.edges)} graphs of " if self.edges.ndim == 3 else ""
        return f"Graph({batch}{self.edges.shape[-2]} edges on {self.edges.device})"


def check_tree_count(k: int, rows: int) -> None:
    """Refuse more trees than fit: n rows have n (n - 1) / 2 edges, and each tree takes n - 1."""
    check_count("k", k)
    most = max(1, rows // 2)
    if k > most:
        raise ValueError(f"{rows} rows hold at most {most} edge-disjoint trees; got k={k}.")


def check_matching_size(rows: int) -> None:
    """Refuse more rows than an optimal matching takes."""
    if rows > MATCHING_LIMIT:
        raise ValueError(
            f"An optimal matching takes at most {MATCHING_LIMIT:,} rows; got {rows:,}. Tests on trees have no limit."
        )
