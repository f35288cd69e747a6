"""What a person gets to see of a row: its subject's images, as files or thumbnails, or else its text or its cells."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ..io.images.display import ImageFolder, Window, png
from ..study.folder import StudyFolder
from ..study.study import Study, folder_of

# A judgement: nobody reads more, and they would slow the page down.
_MOST_CELLS = 2000
# A larger image is reduced to this, until the person asks to see it whole.
_FITTED_SIDE = 4096


class Exhibits:
    """What the page shows of each row of a study.

    `images` names the folder of images, in place of the study's own. `notes` says where the display falls short.
    """

    def __init__(self, study: Study, images: Path | None = None) -> None:
        folder = folder_of(study)
        self.notes: list[str] = []
        self._folder = folder
        self._settings = folder.settings
        # With this pooling the label belongs to the row, so the subject's other images would only mislead.
        self._is_row_alone = folder.settings.pooling == "one"
        self._subjects = folder.array("subjects")
        self._files = self._find_files(folder, images)
        self._texts = folder.texts("texts") or {}
        self._shown = folder.shown
        self.are_images = self._files is not None or folder.has_array("thumbnails")
        if self.are_images and self._files is None:
            self._thumbnails = folder.array("thumbnails")
            self.notes.append("These are the study's small copies. If the images are files, use --images FOLDER.")
        if not self.are_images and not self._texts:
            self._values = folder.array("features")
            self._note_limits_of_cells()

    def _find_files(self, folder: StudyFolder, images: Path | None) -> ImageFolder | None:
        """Return the study's image files, or None if it has none or they are gone."""
        if images and not images.is_dir():
            raise FileNotFoundError(f"There is no folder {images}.")
        found = folder.images(images)
        if found is None or found.files:
            return found
        if images:
            example = f"Their paths within it are like {found.example!r}."
            raise ValueError(f"{images} holds none of the study's images. {example}")
        self.notes.append(f"The study's images were not found in {found.path}.")
        return None

    def _note_limits_of_cells(self) -> None:
        width = self._values[0].size
        if width > _MOST_CELLS:
            self.notes.append(f"Only the first {_MOST_CELLS:,} of {width:,} features are shown.")
        # A study does not keep which cells they were.
        if self._settings.is_imputed:
            self.notes.append("Cells that were missing show their column's median.")

    @cached_property
    def _ids(self) -> list[str]:
        return self._folder.ids_as_text()

    def stack(self, row: int) -> dict[str, int]:
        """Return the "count" of the images of a row's subject, and the place among them to show "first".

        That is the row's own image. A volume opens in its middle, since no one slice of it is asked for.
        """
        images = self._images_of_subject(row)
        own_volume = self._volume_of(row)
        places = [place for place, (member, _) in enumerate(images) if self._volume_of(member) == own_volume]
        first = places[len(places) // 2] if places else 0
        return {"count": len(images), "first": first}

    def _volume_of(self, row: int) -> int:
        """Return what the slices of one volume share, which is their position in the user's table."""
        return row if self._folder.kept is None else int(self._folder.kept[row])

    def _images_of_subject(self, row: int) -> list[tuple[int, int | None]]:
        """Return the images of a row's subject, in order: the row of each, and its number if it is a file's slice."""
        rows = [row]
        if self._subjects is not None and not self._is_row_alone:
            rows = np.flatnonzero(self._subjects == self._subjects[row]).tolist()
        if self._files is None:
            return [(member, None) for member in rows]
        row_of = {self._ids[member]: member for member in rows}
        return [(row_of[name], number) for name, number in self._files.stack(list(row_of))]

    def image(
        self, row: int, place: int | None = None, *, window: Window | None = None, is_whole: bool = False
    ) -> tuple[bytes, Window | None]:
        """Return the image at a `place` in the row's `stack` as PNG, and its window if it has more than eight bits."""
        images = self._images_of_subject(row)
        if place is None:
            place = self.stack(row)["first"]
        if not 0 <= place < len(images):
            raise LookupError(f"The subject has no image at place {place}.")
        member, number = images[place]
        if self._files is None:
            pixels = self._thumbnails[member]
            window = None
        else:
            pixels, window = self._files.windowed(self._ids[member], number, window)
        return png(pixels, None if is_whole else _FITTED_SIDE), window

    def fields(self, row: int) -> dict[str, list[tuple[str, str]]]:
        """Return the texts that the features are an embedding of, if the study has them, and else the features.

        The `captions` come first.
        """
        if self._texts:
            return {"texts": [(name, cells[row]) for name, cells in (self._shown | self._texts).items()]}
        features = [(name, value) for name, value in self._cells(row) if name not in self._shown]
        return {"cells": [*self.captions(row), *features]}

    def captions(self, row: int) -> list[tuple[str, str]]:
        """Return the name and the row's cell of each column that was named to be shown."""
        return [(name, cells[row]) for name, cells in self._shown.items()]

    def _cells(self, row: int) -> list[tuple[str, str]]:
        """Return each column's name and value. The one-hot columns of a category are one cell again."""
        values = self._values[row].ravel()[:_MOST_CELLS]
        names = self._settings.names or [f"feature {column}" for column in range(len(values))]
        origins = self._settings.origins or names
        cells = []
        for name, origin, value in zip(names, origins, values, strict=False):
            is_one_hot = name.startswith(f"{origin}=")
            if not is_one_hot:
                cells.append((name, _digits(value)))
            elif value:
                cells.append((origin, name.removeprefix(f"{origin}=")))
        return cells


def _digits(value: np.generic) -> str:
    """Return the shortest text that gives the stored number back."""
    return str(value).removesuffix(".0")
