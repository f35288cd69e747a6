"""Run an encoder over many images: in chunks, which come from an earlier run, this process or Dask's workers."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from threading import Lock
from typing import Any

import numpy as np
import torch
from torch import nn

from ..advice import install_advice
from ..devices import CPU, Device, device_memory, resolve_device, shrinking_on_overflow, workspace_bytes
from ..io.images.collection import Form, Images, Thumbnails, thumbnail_pixels
from ..options import Progress
from .batches import Batch, read_batches, resizes_on_device
from .image_model import LONGEST_SIDE, unit_pixels
from .resuming import Chunk, SavedWork

# The images pass in units of three sizes. A chunk is saved, or sent to a worker, and holds one or more batches. A batch
# is read from the source at once. It goes through the encoder whole, or in pieces if the device runs out of memory.
# A chunk has this many images, unless a batch is larger.
_CHUNK_IMAGES = 256
# Judgements of the memory that a pixel needs. On the CPU a batch is to stay in the cache. On an accelerator it is to
# fill the memory with a deep network's activations, and shrinks if that was too hopeful.
_CPU_BYTES_A_PIXEL = 32
_ACCELERATOR_BYTES_A_PIXEL = 256
# A model may enlarge small images, so they count as this large.
_FEWEST_PIXELS = 64 * 64
# These bound what the host pins, to 0.4 GB for a batch of colour bytes, and the work that a kill can undo.
_MOST_PIXELS = 2**27
_MOST_IMAGES = 8192
# Each of a worker's threads reads a chunk of its own, and holds two batches.
_MOST_WORKER_THREADS = 8
# A worker's threads share one encoder. They take turns on its accelerator, whose memory holds one batch.
_moving_encoder = Lock()
_using_accelerator = Lock()


@dataclass
class Execution:
    """One pass over the `images`, which may take several calls of `encode`.

    Attributes:
        batch_size: Without it, batches suit the device and shrink until they fit.
        progress: Is told the images done in all calls so far, and their total.
        saved: Where finished chunks are kept, and taken from.
        cluster: Workers that take the place of `device`.
        keeps_thumbnails: Whether `thumbnails` is filled as the images pass.
    """

    images: Images
    device: torch.device
    batch_size: int | None = None
    progress: Progress | None = None
    saved: SavedWork | None = None
    cluster: "Cluster | None" = None
    keeps_thumbnails: bool = False
    thumbnails: Thumbnails = field(init=False)

    def __post_init__(self) -> None:
        self.thumbnails = Thumbnails(len(self.images))
        self._done = 0
        # The workspace is the memory in bytes that a batch may take.
        if self.device.type == "cpu":
            self._workspace = workspace_bytes(None, CPU)
        else:
            self._workspace = device_memory(self.device)

    def encode(
        self, encoder: nn.Module, forms: Sequence[Form], rows: np.ndarray | None = None, into: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the encoder's float32 outputs (rows, columns) for the ascending `rows`, or else for all images.

        `encoder` takes an argument for each of the `forms`: a batch of floats (n, channels, height, width). If `into`
        is given, it is a table (all images, columns), and is returned with its `rows` filled.
        """
        if rows is None:
            rows = np.arange(len(self.images))
        table = into
        for chunk in self._chunks(encoder, forms, rows):
            if table is None:
                table = np.empty((len(rows), chunk.values.shape[1]), np.float32)
            if into is None:
                table[rows.searchsorted(chunk.rows)] = chunk.values
            else:
                table[chunk.rows] = chunk.values
            if self.keeps_thumbnails:
                self.thumbnails.add(chunk.rows, chunk.thumbnails)
        assert table is not None
        return table

    def _chunks(self, encoder: nn.Module, forms: Sequence[Form], rows: np.ndarray) -> Iterator[Chunk]:
        """Yield the saved chunks of these rows, and then those that are left to do."""
        is_left = np.ones(len(rows), bool)
        if self.saved:
            for chunk in self.saved.chunks(rows):
                is_left[rows.searchsorted(chunk.rows)] = False
                self._count(len(chunk.rows))
                yield chunk
        if not is_left.any():
            return
        chunk_size = max(_CHUNK_IMAGES, self._batch_size(forms))
        parts = _split(rows[is_left], chunk_size)
        run = self._run_on_cluster if self.cluster else self._run_here
        with _borrowed(encoder, self.device), closing(run(encoder, forms, parts)) as chunks:
            for chunk in chunks:
                if self.saved:
                    self.saved.keep(chunk)
                yield chunk

    def _run_here(
        self, encoder: nn.Module, forms: Sequence[Form], parts: Sequence[np.ndarray]
    ) -> Generator[Chunk, None, None]:
        """Yield a chunk for each of the `parts` of the rows. The encoder must be on the device."""
        size = self._batch_size(forms)
        rows_by_batch = list(chain.from_iterable(_split(rows, size) for rows in parts))
        with read_batches(self.images, self._forms_to_read(forms), rows_by_batch, self.device) as batches:
            for rows in parts:
                finished = []
                for batch_rows in _split(rows, size):
                    batch = next(batches)
                    finished.append(self._encode_batch(encoder, forms, batch_rows, batch))
                    self._count(len(batch_rows))
                yield Chunk.joined(finished)

    def _encode_batch(self, encoder: nn.Module, forms: Sequence[Form], rows: np.ndarray, batch: Batch) -> Chunk:
        """Return the chunk for one batch, which passes through the device in pieces if it does not fit."""

        def encode_within(workspace: int) -> Chunk:
            # Later batches start from the workspace that this one fitted in.
            self._workspace = workspace
            size = self._batch_size(forms)
            pieces = []
            for start in range(0, len(rows), size):
                stop = start + size
                piece_rows = rows[batch.order[start:stop]]
                # Unnamed, the piece's tensors are freed before the next are uploaded.
                pieces.append(self._encode_piece(encoder, forms, piece_rows, batch.on_device(start, stop)))
            return Chunk.joined(pieces)

        lock = nullcontext() if self.device.type == "cpu" else _using_accelerator
        with lock:
            if self.batch_size:
                # A size that the caller chose is never shrunk.
                return encode_within(self._workspace)
            return shrinking_on_overflow(encode_within, self._workspace)

    @torch.no_grad()
    def _encode_piece(
        self, encoder: nn.Module, forms: Sequence[Form], rows: np.ndarray, tensors: Sequence[torch.Tensor]
    ) -> Chunk:
        """Return the chunk for images that are on the device, with a tensor for each of `_forms_to_read`."""
        thumbnails = torch.empty(len(rows), 0)
        if self.keeps_thumbnails:
            has_thumbnail_form = len(tensors) > len(forms)
            shown = tensors[-1] if has_thumbnail_form else tensors[0]
            thumbnails = thumbnail_pixels(shown)
        inputs = [unit_pixels(tensor) for tensor in tensors[: len(forms)]]
        values = encoder(*inputs)
        return Chunk(rows, values.cpu().numpy(), thumbnails.cpu().numpy())

    def _forms_to_read(self, forms: Sequence[Form]) -> list[Form]:
        """Return the forms, and one more for the thumbnails if the first is cropped and normalised for a model."""
        if self.keeps_thumbnails and forms[0].prepare:
            return [*forms, self.images.natural(LONGEST_SIDE)]
        return list(forms)

    def _batch_size(self, forms: Sequence[Form]) -> int:
        """Return the caller's batch size, or else how many images the workspace holds."""
        if self.batch_size:
            return self.batch_size
        sizes = {(form.height, form.width) for form in forms}
        forms_to_read = self._forms_to_read(forms)
        if resizes_on_device(self.images, forms_to_read, self.device):
            # The device then holds the images before resizing too.
            sizes |= self.images.decoded_sizes(forms_to_read)
        pixels_an_image = max(_FEWEST_PIXELS, *(height * width for height, width in sizes))
        bytes_a_pixel = _CPU_BYTES_A_PIXEL if self.device.type == "cpu" else _ACCELERATOR_BYTES_A_PIXEL
        pixels_a_batch = min(self._workspace // bytes_a_pixel, _MOST_PIXELS)
        images_a_batch = max(1, pixels_a_batch // pixels_an_image)
        return min(images_a_batch, _MOST_IMAGES)

    def _count(self, images: int) -> None:
        """Report that so many more images are done."""
        self._done += images
        if self.progress:
            self.progress(self._done, len(self.images))

    def _run_on_cluster(
        self, encoder: nn.Module, forms: Sequence[Form], parts: Sequence[np.ndarray]
    ) -> Generator[Chunk, None, None]:
        """Yield a chunk for each of the `parts` of the rows, in the order in which the workers finish them."""
        assert self.cluster is not None
        # A worker has a current folder of its own.
        self.images.make_paths_absolute()
        portable = replace(self, progress=None, saved=None, cluster=None)
        for chunk in self.cluster.map(partial(Execution._run_on_worker, portable, encoder, forms), parts):
            self._count(len(chunk.rows))
            yield chunk

    def _run_on_worker(
        self, encoder: nn.Module, forms: Sequence[Form], rows: np.ndarray, device: torch.device
    ) -> Chunk:
        with _moving_encoder:
            encoder.to(device).eval()
        (chunk,) = Execution._run_here(replace(self, device=device), encoder, forms, [rows])
        return chunk


@torch.no_grad()
def encode_volumes(images: Images, encoder: nn.Module, device: torch.device) -> np.ndarray:
    """Return a float32 row for each volume. They pass one at a time, since their shapes may differ."""
    # A caller who has normalised them has done so for this network.
    levels = None if images.is_normalised else images.levels
    rows: list[np.ndarray] = []
    with _borrowed(encoder, device):
        for volume in images.whole_volumes(levels):
            batch = unit_pixels(torch.from_numpy(volume)[None].to(device))
            (row,) = encoder(batch).cpu().numpy()
            if rows and len(row) != len(rows[0]):
                raise ValueError(
                    f"The model gave {len(rows[0]):,} numbers for the first volume, and {len(row):,} for volume "
                    f"{len(rows)}, of shape {volume.shape}. End it with a pooling such as AdaptiveAvgPool3d."
                )
            rows.append(row)
    return np.stack(rows)


def _split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


@contextmanager
def _borrowed(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Put the model on `device` in evaluation mode, and afterwards leave each of its parts as it was."""
    homes = [(part, _device_of(part)) for part in model.children()]
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.to(device).eval()
        yield
    finally:
        for part, home in homes:
            part.to(home)
        for module, is_training in modes:
            module.training = is_training


def _device_of(model: nn.Module) -> torch.device:
    return next((tensor.device for tensor in chain(model.parameters(), model.buffers())), CPU)


# Dask

_Work = Callable[[np.ndarray, torch.device], Chunk]


@dataclass(frozen=True)
class Cluster:
    """Dask's workers. They need lets_torch, and the images under the same paths. Each resolves `device` for itself."""

    client: Any
    device: Device

    def map(self, work: _Work, parts: Sequence[np.ndarray]) -> Iterator[Chunk]:
        """Yield `work(rows, device)` for each of the `parts` of the rows, in the order in which they finish."""
        from distributed import as_completed

        (shared,) = self.client.scatter([work], broadcast=True, hash=False)
        ranks = ranks_on_hosts(self.client.scheduler_info(n_workers=-1)["workers"])
        futures = self.client.map(_work_on_own_device, parts, work=shared, device=self.device, ranks=ranks, pure=False)
        finishing = as_completed(futures, loop=self.client.loop)
        # A worker keeps each result for as long as its future lives.
        del futures
        for future in finishing:
            yield future.result()


def _work_on_own_device(rows: np.ndarray, *, work: _Work, device: Device, ranks: dict[str, int]) -> Chunk:
    from distributed import get_worker

    rank = ranks.get(get_worker().address, 0)
    return work(rows, device_for(device, rank))


def ranks_on_hosts(workers: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    """Return each worker's number among those of its machine, by the worker's address."""
    ranks = {}
    counts: dict[str, int] = defaultdict(int)
    for address in sorted(workers):
        host = workers[address]["host"]
        ranks[address] = counts[host]
        counts[host] += 1
    return ranks


def device_for(device: Device, rank: int) -> torch.device:
    """Return the device of a machine's worker number `rank`. They take its GPUs in turn, unless one is named."""
    chosen = resolve_device(device)
    if chosen.type == "cuda" and chosen.index is None:
        return torch.device("cuda", rank % torch.cuda.device_count())
    return chosen


@contextmanager
def open_cluster(jobs: int, scheduler: str | None, device: Device) -> Iterator[Cluster | None]:
    """Yield the cluster of a `scheduler`, or one of `jobs` processes on this machine, or None for just one process."""
    if jobs == 1 and scheduler is None:
        yield None
        return
    if jobs != 1 and scheduler is not None:
        raise ValueError("--jobs starts workers here, and --scheduler uses a cluster's. Leave one out.")
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise ImportError(f"Several workers need Dask. {install_advice('dask')}") from error
    with ExitStack() as stack:
        cores_a_worker = max(1, (os.cpu_count() or 1) // jobs)
        threads = min(cores_a_worker, _MOST_WORKER_THREADS)
        quiet = {"dashboard_address": None, "silence_logs": logging.CRITICAL, "memory_limit": 0}
        address = scheduler or stack.enter_context(LocalCluster(n_workers=jobs, threads_per_worker=threads, **quiet))
        client = stack.enter_context(Client(address, set_as_default=False, timeout=20))
        client.wait_for_workers(1)
        yield Cluster(client, device)
