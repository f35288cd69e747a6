"""Columns that come in groups, such as those on the colour of images. Multi-view learning calls each group a view."""

from itertools import accumulate
from typing import Any

import numpy as np

from ..notes import Note

# Stored features hold only the widths of their views, by which those of `image_features` are known. The content view
# may be absent, the colour view's width depends on the channels, and any further views are those of a model.
_CONTENT_WIDTH = 80
_LAYOUT_AND_TEXTURE_WIDTHS = (20, 10)
_QUALITY_WIDTH = 18
_IMAGE_VIEWS = ("layout", "texture", "colour", "sharpness and noise")


class ViewArray(np.ndarray):
    """An ordinary array whose `views` count the columns in each group. Taking some of its rows keeps them.

    They only add power, so an array that loses them still gives a valid test. `origin` names the model that made the
    features, for a study's record, and `describes` says what a row stands for. If the rows are slices, `bags` (n,)
    holds the position of each one's volume. No array that is taken from this one keeps those.
    """

    views: tuple[int, ...] = ()
    origin: str | None = None
    describes: str = "an image"
    bags: np.ndarray | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.views = getattr(source, "views", ())
        self.origin = getattr(source, "origin", None)
        self.describes = getattr(source, "describes", "an image")

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        """Return what is computed from this array as a plain array or number."""
        if return_scalar:
            return array[()]
        return array

    def __reduce__(self) -> tuple[Any, ...]:
        return with_views, (np.asarray(self), self.views, self.origin, self.describes, self.bags)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()


def with_views(
    values: np.ndarray,
    views: tuple[int, ...],
    origin: str | None = None,
    describes: str = "an image",
    bags: np.ndarray | None = None,
) -> np.ndarray:
    """Return the `values` (n, d), not copied, as an array that knows its views and the model that made it."""
    array = values.view(ViewArray)
    array.views = views
    array.origin = origin
    array.describes = describes
    array.bags = bags
    return array


def views_of(values: Any) -> tuple[int, ...]:
    """Return the number of columns in each view, or no views unless they still add up to the array's columns."""
    if isinstance(values, ViewArray) and values.views and values.shape[1:] == (sum(values.views),):
        return values.views
    return ()


def named_views(views: tuple[int, ...]) -> dict[str, slice]:
    """Return the columns of each view by name, given their numbers. The views of one model count as one.

    Those of images are named for what they describe, and any others "view 1", "view 2" and so on.
    """
    names = [f"view {number}" for number in range(1, len(views) + 1)]
    leading = ["content"] if views[:1] == (_CONTENT_WIDTH,) else []
    others = views[len(leading) :]
    if others[:2] == _LAYOUT_AND_TEXTURE_WIDTHS and others[3:4] == (_QUALITY_WIDTH,):
        model_views = len(others) - len(_IMAGE_VIEWS)
        names = [*leading, *_IMAGE_VIEWS, *["model"] * model_views]
    starts: dict[str, int] = {}
    columns = {}
    for name, width, stop in zip(names, views, accumulate(views), strict=True):
        columns[name] = slice(starts.setdefault(name, stop - width), stop)
    return columns


def origin_of(values: Any) -> str | None:
    """Return the name of the model that made the features, if they know it."""
    if isinstance(values, ViewArray):
        return values.origin
    return None


def bags_in(values: Any) -> np.ndarray | None:
    """Return the volume (n,) of each row, if the features know that they describe slices."""
    if isinstance(values, ViewArray):
        return values.bags
    return None


def origin_notes(values: Any) -> list[Note]:
    """Return a note that names the model that made the features, if they know it."""
    if not origin_of(values) or values.ndim != 2:
        return []
    return [Note(f"The features are {values.shape[1]} numbers {values.describes}, from {values.origin}.")]
