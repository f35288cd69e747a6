"""How large an input may be. Sizes are checked before the memory is spent."""

from pathlib import Path

# These are judgements: each admits a large real table, and stops a small file that would fill the memory.
MOST_ROWS = 10_000_000
MOST_COLUMNS = 200_000
MOST_CELLS = 1_000_000_000
MOST_BYTES = 2**32
# A workbook's rectangle takes 32 bytes a cell, filled or not.
MOST_SHEET_CELLS = 2**27
MOST_SPARSE_ODS_CELLS = 2**24
# Tables pack to between a half and a fiftieth of their size. A large file that packs far better is no table.
MOST_PACKING = 200
ANY_PACKING_BYTES = 2**28


def check_shape(path: str | Path, rows: int, columns: int) -> None:
    """Refuse a table with too many rows or too many columns."""
    if rows > MOST_ROWS or columns > MOST_COLUMNS:
        raise ValueError(
            f"{path} has at least {rows:,} rows x {columns:,} columns; the limits are {MOST_ROWS:,} x {MOST_COLUMNS:,}."
        )


def check_cells(path: str | Path, cells: int) -> None:
    """Refuse a table with too many cells, filled or not."""
    if cells > MOST_CELLS:
        raise ValueError(f"{path} spans {cells:,} cells or more; the limit for a table is {MOST_CELLS:,}.")


def check_unpacked(path: str | Path, size: int, packed: int | None = None) -> None:
    """Refuse `size` bytes if they are too many, or too many to have come out of `packed` bytes of a table."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} is larger, unpacked, than the limit of {MOST_BYTES / 2**30:g} GiB for a table: "
            f"it takes at least {size / 2**30:.3g} GiB. Save the features as .npy instead."
        )
    if packed is not None:
        check_packing(path, size, packed)


def check_packing(path: str | Path, size: int, packed: int) -> None:
    """Refuse `size` bytes if they are too many to have come out of `packed` bytes of features."""
    packs_too_well = size > MOST_PACKING * packed
    if packs_too_well and size > ANY_PACKING_BYTES:
        raise ValueError(
            f"{path} unpacks to over {MOST_PACKING} times its size, and to at least {size / 2**20:,.0f} MiB. "
            f"The limit for such a file is {ANY_PACKING_BYTES / 2**20:g} MiB. If it is a table, unpack it yourself, or "
            "save it as CSV or .npy."
        )
