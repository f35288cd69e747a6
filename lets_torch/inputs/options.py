"""How to read a table. The command's flags and the library's keywords are both these fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ..options import check_choice, option

MISSING_POLICIES = ("error", "drop-rows", "drop-columns", "impute")
TEXT_POLICIES = ("error", "drop", "one-hot")
_MANY = list[str] | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    title: ClassVar[str] = "Reading tables"

    id_column: str | None = option(None, "The ids. Default: a column named id.")
    columns: Sequence[str] = option(None, "Use only these columns: a,b,c.", type=_MANY)
    exclude: Sequence[str] = option(None, "Leave out these columns: a,b,c.", type=_MANY)
    missing: str = option("error", "Missing values: error, impute, drop-rows or drop-columns.")
    missing_code: Sequence[str] = option(None, "A further value that means missing, such as -999.", type=_MANY)
    text: str = option("error", "Text columns: error, one-hot or drop.")
    encoding: str | None = option(None, "Such as cp1250. Default: detected.")
    decimal: str | None = option(None, "The decimal mark, . or , Default: detected.")
    header_line: int | None = option(None, "0 for none. Default: detected.")
    sheet: str | None = option(None, "The workbook's sheet. Default: the largest.")

    def __post_init__(self) -> None:
        check_choice("--missing", self.missing, MISSING_POLICIES)
        check_choice("--text", self.text, TEXT_POLICIES)
        for name in ("columns", "exclude", "missing_code"):
            object.__setattr__(self, name, tuple(getattr(self, name) or ()))
