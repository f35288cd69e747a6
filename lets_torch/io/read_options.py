"""How to read a table. The command's flags and the library's keywords are both these fields."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from ..advice import option_name
from ..options import check_choice, check_count, option

MISSING_POLICIES = ("error", "drop-rows", "drop-columns", "impute")
TEXT_POLICIES = ("error", "drop", "one-hot")
DELIMITER_HELP = (
    "Split the lines of a text file at this character. Write tab or space for those two. Default: detected."
)
TEXT_COLUMN_HELP = (
    "Make the features from the texts in these columns. They are embedded by --model or, without one, described by the "
    "words that they use."
)
VOLUMES_HELP = "Read each DICOM series, multi-frame file or image stack as a volume, with a row for each slice."
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
# The command parses an option of this type as a flag that may be repeated.
_MANY = list[str] | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options for reading a table. Each field that takes several texts holds a tuple, which may be empty."""

    title: ClassVar[str] = "Reading tables"

    id_column: Sequence[str] = option(
        None,
        "Take the rows' ids from this column, or from several such as patient,visit. Default: a column that is named "
        "like an id.",
        type=_MANY,
    )
    image_column: str | None = option(
        None,
        "Take the images from this column of a manifest, which is a table that lists images by path or holds their "
        "bytes. Default: detected.",
    )
    text_column: Sequence[str] = option(None, TEXT_COLUMN_HELP, type=_MANY)
    show: Sequence[str] = option(
        None,
        "Leave these columns out of the features, and show them on the study's sheets and labelling page. Separate "
        "their names with commas.",
        type=_MANY,
    )
    volumes: bool = option(False, VOLUMES_HELP, flag="--volumes")
    embeddings: Path | None = option(
        None,
        "Take the features of the images from this file of embeddings, or from this folder with a file for each "
        "slide. They are matched by id or file name.",
    )
    columns: Sequence[str] = option(
        None,
        "Use only these columns as features, besides any --text-column. Separate their names with commas.",
        type=_MANY,
    )
    exclude: Sequence[str] = option(
        None, "Leave these columns out of the features. Separate their names with commas.", type=_MANY
    )
    missing: str = option(
        "error",
        "Choose what happens to missing values: error stops and lists them, impute fills them in, and drop-rows or "
        "drop-columns leaves out the rows or columns that have any.",
    )
    missing_code: Sequence[str] = option(None, "Count this value as missing too, such as -999.", type=_MANY)
    text: str = option(
        "error",
        "Choose what happens to columns of text: error stops and lists them, one-hot makes a yes/no feature of each "
        "value, and drop leaves them out.",
    )
    irregular: str = option(
        "drop",
        "Choose whether to drop or keep columns that follow --covariates too irregularly to be adjusted for. Keeping "
        "them can cause a false alarm.",
    )
    encoding: str | None = option(None, "Read text files in this encoding, such as cp1250. Default: detected.")
    delimiter: str | None = option(None, DELIMITER_HELP)
    decimal: str | None = option(None, "Read numbers with this decimal mark, '.' or ','. Default: detected.")
    header_line: int | None = option(
        None, "Read the column names from this line, counted from 1. Give 0 if there are none. Default: detected."
    )
    sheet: str | None = option(
        None, "Read this sheet of a workbook, or this file of an archive. Default: a workbook's largest visible sheet."
    )
    repeats: str | None = option(
        None,
        "Merge the rows of each record in a REDCap export. Give first or last, to say which value of each field is "
        "kept.",
    )
    transpose: bool = option(
        False, "Read a table that has a column for each sample and a row for each feature.", flag="--transpose"
    )

    def __post_init__(self) -> None:
        check_choice(option_name("missing"), self.missing, MISSING_POLICIES)
        check_choice(option_name("text"), self.text, TEXT_POLICIES)
        check_choice(option_name("irregular"), self.irregular, ("drop", "keep"))
        if self.repeats is not None:
            check_choice(option_name("repeats"), self.repeats, ("first", "last"))
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ','; got {self.decimal!r}.")
        if self.delimiter is not None:
            # A frozen dataclass can set its own fields only in this way.
            object.__setattr__(self, "delimiter", _one_character(self.delimiter))
        if self.header_line is not None:
            check_count(option_name("header_line"), self.header_line, minimum=0)
        for name in ("id_column", "text_column", "show", "columns", "exclude", "missing_code"):
            object.__setattr__(self, name, _texts(getattr(self, name)))

    @property
    def named_columns(self) -> list[str]:
        """Return the names of columns in any of the options, as they were given."""
        names = (*self.id_column, self.image_column, *self.text_column, *self.show, *self.columns, *self.exclude)
        return [name for name in names if name]


def _one_character(delimiter: str) -> str:
    """Return the character that the option `delimiter` is, or names."""
    character = _NAMED_DELIMITERS.get(delimiter, delimiter)
    if not isinstance(character, str) or len(character) != 1 or character in '"\r\n':
        raise ValueError(
            f"{option_name('delimiter')} must be tab, space, or one character that is no quotation mark or line break; "
            f"got {delimiter!r}."
        )
    return character


def _texts(given: Any) -> tuple[str, ...]:
    """Return an option's values as texts. One value may stand for a list of one."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (str(given),)
    return tuple(map(str, given))


def split_names(arguments: Sequence[str], has_column: Callable[[str], bool]) -> list[str]:
    """Return the names in the arguments. Each is split at its commas, unless the whole of it is a column's name."""
    names = []
    for text in arguments:
        if has_column(text):
            names.append(text)
        else:
            names += [part.strip() for part in text.split(",") if part.strip()]
    return names
