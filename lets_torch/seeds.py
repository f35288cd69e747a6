"""Independent random streams from one seed, none of them global."""

import secrets
from zlib import crc32

import numpy as np

from .options import check_count


def resolve_seed(seed: int | None) -> int:
    """Return the caller's seed, checked, or a fresh one if there is none."""
    if seed is None:
        return secrets.randbits(63)
    check_count("seed", seed, minimum=0)
    return int(seed)


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return a generator for one `purpose`. `index` numbers the streams of a purpose that needs several.

    It is unrelated to `default_rng(seed)`, which may have made the caller's data.
    """
    spawn_key = (crc32(purpose.encode()), index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=spawn_key))


def child_seed(seed: int, purpose: str, index: int = 0) -> int:
    """Return a seed drawn from `stream`, for work that takes a seed and not a generator."""
    return int(stream(seed, purpose, index).integers(2**63))
