from dataclasses import dataclass

import torch


@dataclass(frozen=True, eq=False)
class Graph:
    """`edges` is (m, 2) int64 with the smaller row first, and `lengths` is (m,). A batch adds a leading axis."""

    edges: torch.Tensor
    lengths: torch.Tensor

    def __repr__(self) -> str:
        batch = f"{len(self.edges)} graphs of " if self.edges.ndim == 3 else ""
        return f"Graph({batch}{self.edges.shape[-2]} edges on {self.edges.device})"
