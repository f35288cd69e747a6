"""Image files, as a folder or a manifest lists them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from ...notes import Note
from .decoding import File, decode, quiet_decoders
from .folders import image_files
from .pixels import Decoded

_Content = TypeVar("_Content")
_Result = TypeVar("_Result")
_FILES_A_THREAD = 16
_MOST_THREADS = 16


class Files:
    """Each of `files` is a path, or an Arrow scalar that holds a file's bytes. `path` is what lists them.

    `kept` holds the first positions of the files that have not been left out.
    """

    def __init__(self, path: Path, ids: Sequence[str], files: Sequence[Any], notes: Sequence[Note] = ()) -> None:
        self.path, self.ids, self.files, self.notes = path, list(ids), list(files), list(notes)
        self.kept = np.arange(len(ids))

    def __len__(self) -> int:
        return len(self.ids)

    def leave_out(self, rows: Iterable[int]) -> None:
        others = np.delete(np.arange(len(self)), list(rows))
        self.ids, self.files = [self.ids[row] for row in others], [self.files[row] for row in others]
        self.kept = self.kept[others]

    def map(
        self, work: Callable[[Decoded], _Result], rows: Iterable[int], side: int | None = None
    ) -> Iterator[_Result | Exception]:
        """`side` is as in `decode`."""
        return self.read(partial(decode, side=side), work, rows)

    def read(
        self, reader: Callable[[File], _Content], work: Callable[[_Content], _Result], rows: Iterable[int]
    ) -> Iterator[_Result | Exception]:
        """On as many threads as torch may use. A file that cannot be read gives its error as the result."""

        def attempt(row: int) -> _Result | Exception:
            file = self.files[row]
            try:
                content = reader(file if isinstance(file, str) else file.as_py())
            except (MemoryError, ImportError):
                raise
            except FileNotFoundError:
                return ValueError(f"there is no file {file}")
            except Exception as error:  # Decoders raise errors of every kind on a damaged file.
                return ValueError(str(error) or type(error).__name__)
            return work(content)

        threads, waiting = min(torch.get_num_threads(), _MOST_THREADS), iter(rows)
        with ThreadPoolExecutor(threads) as pool:
            for some in iter(lambda: list(islice(waiting, threads * _FILES_A_THREAD)), []):
                with quiet_decoders():
                    results = list(pool.map(attempt, some))
                yield from results


class Folder(Files):
    def __init__(self, path: Path) -> None:
        files, notes = image_files(path)
        super().__init__(path, list(files), list(files.values()), notes)
