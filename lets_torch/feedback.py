"""How long-running work speaks to whoever waits for it. By default it is silent."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

NamedProgress = Callable[[str, int, int], None]
"""It is called with what is being done, how much is done, and the total."""


def _ignore(*_: object) -> None:
    pass


def _no_progress_bar() -> AbstractContextManager[NamedProgress]:
    return nullcontext(_ignore)


@dataclass(frozen=True)
class Feedback:
    """Where messages and progress go.

    `say` takes any number of messages or notes. `progress_bar` opens a bar for the length of a block.
    """

    say: Callable[..., None] = _ignore
    progress_bar: Callable[[], AbstractContextManager[NamedProgress]] = _no_progress_bar


SILENT = Feedback()
