"""Independent random streams from one seed, none of them global."""

import secrets
from zlib import crc32

import numpy as np

from .options import check_count


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(63)
    check_count("seed", seed, minimum=0)
    return int(seed)


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """A generator for one purpose, unrelated to `default_rng(seed)`, which may have made the caller's data."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(crc32(purpose.encode()), index)))


def child_seed(seed: int, purpose: str, index: int = 0) -> int:
    return int(stream(seed, purpose, index).integers(2**63))
