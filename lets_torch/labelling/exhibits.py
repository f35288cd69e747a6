"""What a person gets to see of a row: its file, or else its thumbnail, its text or its cells."""

from pathlib import Path

import numpy as np

from ..io.images.display import ImageFolder, png
from ..study import store
from ..study.stored_study import StoredStudy

_MOST_CELLS = 2000
_FITTED_SIDE = 4096


class Exhibits:
    """`images` names the folder of images, in place of the study's own. `notes` says where the display falls short."""

    def __init__(self, study: StoredStudy, images: Path | None = None) -> None:
        self._settings = study.settings
        self.notes: list[str] = []
        self._folder = self._open_folder(study, images)
        self.are_images = self._folder is not None or "thumbnails" in self._settings["sha256"]
        self._texts = store.load_packed(study.path, "texts", self._settings) or {}
        if self._folder or (self._texts and not self.are_images):
            return
        if self.are_images:
            self._thumbnails = store.load_array(study.path, "thumbnails", self._settings)
            self.notes.append("These are the study's small copies. If the images are files, use --images FOLDER.")
        else:
            self._values = store.load_array(study.path, "features", self._settings)
            self._note_limits_of_cells()

    def _open_folder(self, study: StoredStudy, images: Path | None) -> ImageFolder | None:
        if images and not images.is_dir():
            raise FileNotFoundError(f"There is no folder {images}.")
        folder = study.image_folder(images)
        if folder is None or folder.files:
            return folder
        if images:
            example = f"Their paths within it are like {folder.example!r}."
            raise ValueError(f"{images} holds none of the study's images. {example}")
        self.notes.append(f"The study's images were not found in {folder.path}.")
        return None

    def _note_limits_of_cells(self) -> None:
        if self._values[0].size > _MOST_CELLS:
            self.notes.append(f"Only the first {_MOST_CELLS:,} of {self._values[0].size:,} features are shown.")
        # A study does not keep which cells they were.
        if self._settings["is imputed"]:
            self.notes.append("Cells that were missing show their column's median.")

    def image(self, row: int, name: str, *, is_whole: bool = False) -> bytes:
        pixels = self._folder.pixels(name) if self._folder else self._thumbnails[row]
        return png(pixels, None if is_whole else _FITTED_SIDE)

    def fields(self, row: int) -> dict[str, list[tuple[str, str]]]:
        """The text that the features are an embedding of, if the study has it, and else the features."""
        if self._texts:
            return {"texts": [(name, cells[row]) for name, cells in self._texts.items()]}
        return {"cells": self._cells(row)}

    def _cells(self, row: int) -> list[tuple[str, str]]:
        """Each column's name and value. The one-hot columns of a category are one cell again."""
        values = self._values[row].ravel()[:_MOST_CELLS]
        names = self._settings["names"] or [f"feature {column}" for column in range(len(values))]
        origins = self._settings.get("origins") or names
        cells = []
        for name, origin, value in zip(names, origins, values, strict=False):
            if not name.startswith(f"{origin}="):
                cells.append((name, _digits(value)))
            elif value:
                cells.append((origin, name.removeprefix(f"{origin}=")))
        return cells


def _digits(value: np.generic) -> str:
    """The shortest text that gives the stored number back."""
    return str(value).removesuffix(".0")
