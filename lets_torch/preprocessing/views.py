"""Columns that come in groups, such as those on the colour of images. Multi-view learning calls each group a view."""

from typing import Any

import numpy as np

from ..notes import Note


class ViewArray(np.ndarray):
    """An ordinary array whose `views` count the columns in each group. Taking some of its rows keeps them.

    They only guide the choice of rows, so an array that loses them still gives a valid test. `origin` names the
    model that made the features, for a study's record.
    """

    views: tuple[int, ...] = ()
    origin: str | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.views, self.origin = getattr(source, "views", ()), getattr(source, "origin", None)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is a plain array or number."""
        return array[()] if return_scalar else array

    def __reduce__(self) -> tuple[Any, ...]:
        return with_views, (np.asarray(self), self.views, self.origin)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()


def with_views(values: np.ndarray, views: tuple[int, ...], origin: str | None = None) -> np.ndarray:
    array = values.view(ViewArray)
    array.views, array.origin = views, origin
    return array


def views_of(values: Any) -> tuple[int, ...]:
    """None at all unless they still add up to its columns."""
    views = values.views if isinstance(values, ViewArray) else ()
    return views if views and values.shape[1:] == (sum(views),) else ()


def origin_of(values: Any) -> str | None:
    return values.origin if isinstance(values, ViewArray) else None


def origin_notes(values: Any) -> list[Note]:
    """Return a note that names the model that made the features, if they know it."""
    if not origin_of(values) or values.ndim != 2:
        return []
    return [Note(f"The features are {values.shape[1]} numbers an image, from {values.origin}.")]
