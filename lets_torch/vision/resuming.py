"""The finished parts of a long run, kept in a folder so that the same run can go on after it was killed."""

import hashlib
import io
import pickle
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import torch

from ..devices import Device, resolve_device
from ..io.images.collection import Images
from ..io.images.files import Files
from ..io.output import whole_file
from ..version import __version__
from .image_model import ImageModel
from .views import VIEW_CLASSES, Views


class Chunk(NamedTuple):
    """Some encoded images: their `rows` (n,), float32 `values` (n, columns) and `thumbnails`, which may be empty."""

    rows: np.ndarray
    values: np.ndarray
    thumbnails: np.ndarray

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """Return one chunk with the images of all, in the order of their rows."""
        rows, values, thumbnails = map(np.concatenate, zip(*chunks, strict=True))
        order = rows.argsort()
        return cls(rows[order], values[order], thumbnails[order])


class SavedWork:
    """The chunks of one run. They count only for the images, model, seed and kind of device that made them.

    Features that came from two fits would differ by row, which could pass for a difference between groups. So the
    fitted views are saved too, and the chunks that went through them are of no use without them.

    Attributes:
        is_resumed: Whether this run had been started before.
        replaces_other: Whether `root` held the chunks of another run, which have been removed.
    """

    def __init__(
        self, root: Path, images: Images, model: ImageModel | None, seed: int, device: Device, keeps_outputs: bool
    ) -> None:
        self.root = root
        self.folder = root / f"run-{_fingerprint(images, model, seed, device, keeps_outputs)}"
        other_runs = [path for path in root.glob("run-*") if path != self.folder]
        self.is_resumed = self.folder.is_dir()
        self.replaces_other = bool(other_runs)
        for path in other_runs:
            shutil.rmtree(path)
        self._stage = "sample"

    def chunks(self, rows: np.ndarray) -> Iterator[Chunk]:
        """Yield this stage's saved chunks of the ascending `rows`. A damaged one is deleted, and so made again."""
        is_wanted = np.ones(len(rows), bool)
        for path in sorted(self.folder.glob(f"{self._stage}-*.npz")):
            try:
                with np.load(path, allow_pickle=False) as stored:
                    chunk = Chunk(*(stored[name] for name in Chunk._fields))
            except (ValueError, EOFError, KeyError, BadZipFile):
                path.unlink()
                continue
            places = rows.searchsorted(chunk.rows)
            if is_wanted[places].all():
                is_wanted[places] = False
                yield chunk

    def keep(self, chunk: Chunk) -> None:
        """Save a finished chunk of this stage."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with whole_file(self.folder / f"{self._stage}-{chunk.rows[0]}.npz") as file:
            np.savez(file, **chunk._asdict())

    def views(self, fit: Callable[[], Views]) -> Views:
        """Return the saved views, or else save those that `fit` gives. That starts the stage of their chunks."""
        path = self.folder / "views.pt"
        try:
            content = path.read_bytes()
            with torch.serialization.safe_globals(VIEW_CLASSES):
                views = torch.load(io.BytesIO(content), weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            views = fit()
            buffer = io.BytesIO()
            torch.save(views, buffer)
            content = buffer.getvalue()
            with whole_file(path) as file:
                file.write(content)
        self._stage = hashlib.sha256(content).hexdigest()[:12]
        return views

    def remove(self) -> None:
        """Delete this run's chunks, and `root` if nothing else is in it."""
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.root.rmdir()


def _fingerprint(images: Images, model: ImageModel | None, seed: int, device: Device, keeps_outputs: bool) -> str:
    """Return a hash of everything on which the features depend."""
    # The CPU and an accelerator round resized images differently. A cluster's device need not exist here.
    device_type = str(device or resolve_device(None)).partition(":")[0]
    description = model.describe(images) if model else None
    settings = (__version__, seed, device_type, description, images.ids(), images.levels, keeps_outputs)
    digest = hashlib.sha256(repr(settings).encode())
    for source in images.sources:
        assert isinstance(source, Files)
        # The slices of a volume follow each other, and share their file. Their ids tell them apart.
        for file, _ in groupby(source.files):
            digest.update(_content_hash(file))
    if model:
        for tensor in model.state_dict().values():
            digest.update(tensor.cpu().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]


def _content_hash(file: Any) -> bytes:
    """Return the hash of one of `Files.files`. Its size and time would not show that two files have swapped names."""
    if not isinstance(file, str):
        return hashlib.sha256(file.as_py()).digest()
    with open(file, "rb") as opened:
        return hashlib.file_digest(opened, "sha256").digest()
