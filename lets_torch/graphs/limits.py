"""How large a graph may be asked for."""

from ..options import check_count

MATCHING_LIMIT = 6_000


def check_tree_count(k: int, rows: int) -> None:
    check_count("k", k)
    if k > max(1, rows // 2):
        raise ValueError(f"{rows} rows hold at most {max(1, rows // 2)} edge-disjoint trees; got k={k}.")


def check_matching_size(rows: int) -> None:
    if rows > MATCHING_LIMIT:
        raise ValueError(
            f"An optimal matching takes at most {MATCHING_LIMIT:,} rows; got {rows:,}. Tests on trees have no limit."
        )
