from dataclasses import dataclass

import torch


@dataclass(frozen=True, eq=False)
class Graph:
    """What `spanning_tree` and `perfect_matching` return. A batch of trees adds a leading axis.

    Attributes
    ----------
    edges : int64 tensor (m, 2)
        Pairs of rows, the smaller first.
    lengths : tensor (m,)
        Their lengths.
    size : int, optional
        The number of rows, by which `graph_test` checks its labels. For a graph of your own, it is needed only if the
        last row has no edge.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.spanning_tree([0.0, 1.0, 4.0]).lengths.tolist()
    [1.0, 3.0]
    """

    edges: torch.Tensor
    lengths: torch.Tensor
    size: int | None = None

    def __repr__(self) -> str:
        batch = f"{len(self.edges)} graphs of " if self.edges.ndim == 3 else ""
        return f"Graph({batch}{self.edges.shape[-2]} edges on {self.edges.device})"
