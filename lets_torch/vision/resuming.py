"""The finished parts of a long run, kept in a folder so that the same run can go on after it was killed."""

import hashlib
import io
import os
import pickle
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import torch

from ..io.images.collection import Images
from ..io.images.files import Files
from ..io.output import whole_file
from ..version import __version__
from .image_model import ImageModel
from .running import Encoded
from .views import VIEW_CLASSES, Views


class SavedWork:
    """Parts count only for the images, model and seed that made them, and those of any other run are removed.

    Features that came from two fits would differ by row, which could pass for a difference between groups. So the
    fitted views are saved too, and the parts that went through them are of no use without them.
    """

    def __init__(self, folder: Path, images: Images, model: ImageModel | None, seed: int) -> None:
        self.root, self.folder = folder, folder / _fingerprint(images, model, seed)
        others = [path for path in folder.glob("run-*") if path != self.folder]
        self.is_resumed, self.replaces_other = self.folder.is_dir(), bool(others)
        for path in others:
            shutil.rmtree(path)
        self._stage = "sample"

    def chunks(self, rows: np.ndarray) -> Iterator[Encoded]:
        """Those of this stage. One that the disk has damaged is made again."""
        is_wanted = np.ones(len(rows), bool)
        for path in sorted(self.folder.glob(f"{self._stage}-*.npz")):
            try:
                with np.load(path, allow_pickle=False) as stored:
                    chunk = Encoded(*(stored[name] for name in Encoded._fields))
            except (ValueError, EOFError, KeyError, BadZipFile):
                path.unlink()
                continue
            places = rows.searchsorted(chunk.rows)
            if is_wanted[places].all():
                is_wanted[places] = False
                yield chunk

    def keep(self, chunk: Encoded) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with whole_file(self.folder / f"{self._stage}-{chunk.rows[0]}.npz") as file:
            np.savez(file, **chunk._asdict())

    def views(self, fit: Callable[[], Views]) -> Views:
        """The saved views, or else those that `fit` gives. The chunks from here on have gone through them."""
        path = self.folder / "views.pt"
        try:
            content = path.read_bytes()
            with torch.serialization.safe_globals(VIEW_CLASSES):
                views = torch.load(io.BytesIO(content), weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            views, buffer = fit(), io.BytesIO()
            torch.save(views, buffer)
            content = buffer.getvalue()
            with whole_file(path) as file:
                file.write(content)
        self._stage = hashlib.sha256(content).hexdigest()[:12]
        return views

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.root.rmdir()


def _fingerprint(images: Images, model: ImageModel | None, seed: int) -> str:
    settings = __version__, seed, model and model.describe(images), images.ids(), images.levels
    digest = hashlib.sha256(repr(settings).encode())
    for source in images.sources:
        assert isinstance(source, Files)
        for file in source.files:
            if not isinstance(file, str):
                digest.update(file.as_py())
                continue
            status = os.stat(file)
            digest.update(f"{status.st_size} {status.st_mtime_ns};".encode())
    for tensor in model.state_dict().values() if model else []:
        digest.update(tensor.cpu().flatten().view(torch.uint8).numpy().data)
    return f"run-{digest.hexdigest()[:16]}"
