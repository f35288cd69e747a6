"""What a model makes of every row of the pool."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Scores:
    """By position. `fine` is the score if the pattern is one of fine detail, and `fine_share` the belief that it is.

    `hint_share` is the belief that the hint matters.
    """

    mean: np.ndarray
    fine: np.ndarray | None = None
    fine_share: float = 0.0
    hint_share: float = 0.0
    _negated: dict[bool, np.ndarray] = field(default_factory=dict)

    def towards(self, is_high: bool, *, fine: bool) -> np.ndarray:
        """Values that are highest at the wanted end. The same question always gets the same array."""
        values = self.fine if fine and self.fine is not None else self.mean
        if is_high:
            return values
        if fine not in self._negated:
            self._negated[fine] = -values
        return self._negated[fine]
