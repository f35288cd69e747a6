"""What the text of a cell means: a number, a date, a gap, or a spelling of some name."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from ...advice import Decision, Undecided, refusal, setting

MISSING_WORDS = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "?", "-")
_SUMMARY_WORDS = ("total", "totals", "grand total", "sum", "summe", "mean", "average", "median", "sd", "std")
SPACES = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff"
_SPELT_NUMBERS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
_BOUND = re.compile(r"(<=?|>=?|\u2264|\u2265)\s*(.+)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?",
    rf"\d\d?[-/. ]*{_MONTH}[-/., ]*\d\d(\d\d)?",
    rf"{_MONTH} \d\d?,? \d{{4}}",
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})(,?[ t]{_TIME})?|{_TIME}", re.IGNORECASE)


_CURRENCY = "(?:us|[acr]|hk|nz)?\\$|[\u00a3\u00a5\u20a0-\u20bf\uffe0-\uffe6]|usd|eur|gbp|chf"
_ACCOUNTING = re.compile(
    rf"(?P<before>[-+(]?)\s*(?P<first>{_CURRENCY})?\s*(?P<inner>[-(]?)\s*(?!0\d)(?P<digits>[\d.,](?:[\d.,'\u2019\s]*\d)?)"
    rf"(?P<after>(?:\s*(?:[-)%]|{_CURRENCY})){{0,3}})"
)
# What may stand around a number without bearing on its decimal mark.
_AROUND = "[-+()$\u2212\u00a3\u00a5\u20a0-\u20bf \u00a0]*"


def number_pattern(decimal: str, around: str = _AROUND) -> str:
    mark = re.escape(decimal)
    grouping = "[{} '\u2019\u00a0\u202f]".format("," if decimal == "." else ".")
    return rf"^{around}[-+]?((\d+|[1-9]\d?\d?({grouping}\d\d\d)+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?{around}$"


_NUMBER = {mark: re.compile(number_pattern(mark, "")) for mark in ".,"}


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip(SPACES)


def name_key(text: str) -> str:
    """The same for spellings that differ only in letter case, spacing, width or Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_NARROW).casefold().split())


def label_key(label: Any) -> str | float:
    """The same for all spellings of one label, such as "Yes" and "yes", or 1, 1.0 and True."""
    key = name_key(str(label))
    with suppress(ValueError):
        number = float(key.replace(",", "."))
        # A float cannot tell long whole numbers apart.
        if abs(number) < 2**53 and "_" not in key:
            return number
    key = re.sub(r"(?<=\w)\.$", "", key)
    return {"true": 1.0, "false": 0.0}.get(key, key)


def as_text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def excerpt(text: str) -> str:
    """Quoted, and cut to fit in a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def is_summary_word(text: str) -> bool:
    return text.lower().rstrip(":") in _SUMMARY_WORDS


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def has_currency(text: str) -> bool:
    return bool(re.search(_CURRENCY, _bare(text)))


def split_bound(text: str) -> tuple[str, str]:
    """A reading beyond a limit, such as "<= 0.5", as "<" and "0.5". Any other text has no sign."""
    found = _BOUND.fullmatch(text)
    if not found:
        return "", text
    return "<" if found[1][0] in "<\u2264" else ">", found[2]


def _bare(text: str) -> str:
    return text.translate(_NARROW).lower()


def _from_accounting(bare: str) -> tuple[str, str]:
    """An amount such as "($1,200)" or "1,2-" with a plain sign, and its currency. Other text stays as it is."""
    # A spreadsheet's accounting format shows zero as a dash.
    if zero := re.fullmatch(rf"({_CURRENCY})\s*-|-\s*({_CURRENCY})", bare):
        return "0", zero[1] or zero[2]
    found = _ACCOUNTING.fullmatch(bare.replace("\u2013", "-"))
    if not found:
        return bare, ""
    currencies = [*filter(None, [found["first"]]), *re.findall(_CURRENCY, found["after"])]
    signs = found["before"] + found["inner"] + "|" + re.sub(r"[^-)]", "", found["after"])
    if signs not in ("|", "+|", "-|", "|-", "(|)") or len(currencies) + found["after"].count("%") > 1:
        return bare, ""
    sign = "" if signs in ("|", "+|") else "-"
    return sign + found["digits"] + "%" * ("%" in found["after"]), "".join(currencies)


def _plain_numbers(texts: Iterable[str]) -> dict[str, str]:
    """The cells of one column. Several currencies are no one scale, and "(1)" or "1-" beside "2+" may be a code."""
    bare = {text: _bare(text) for text in texts}
    amounts = {text: _from_accounting(cell) for text, cell in bare.items() if not _marks(cell)}
    are_options = all(re.fullmatch(r"\(\d\)", cell) for cell in bare.values())
    are_grades = any(re.fullmatch(r"\d+\+", bare[text]) for text in amounts)
    if are_options or are_grades or len({currency for _, currency in amounts.values()} - {""}) > 1:
        return bare
    return bare | {text: amount for text, (amount, _) in amounts.items()}


def _marks(text: str) -> list[str]:
    """The decimal marks with which `text` is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.match(text)]


def is_number(text: str) -> bool:
    """In any notation; a percentage, an amount of money, a boolean and a reading beyond a limit count."""
    bare = _bare(split_bound(text)[1]).rstrip("%" + SPACES)
    return bare in _SPELT_NUMBERS or bool(_marks(bare) or _marks(_from_accounting(bare)[0].rstrip("%")))


def reads_both_ways(text: str) -> bool:
    """As 1,234 and 1.234 do."""
    return ("." in text or "," in text) and len(_marks(text)) == 2


def read_numbers(
    texts: Iterable[str], decimal: str | None, usual: str | None, exact: Collection[str] = ()
) -> dict[str, float | None]:
    """The value of each text of one column that is a number, or None where it could be read two ways.

    `decimal` is the mark that the user named. Without it the column's other cells decide, and failing them the mark
    that is `usual` in the file. The `exact` texts were stored as numbers, so their point is a decimal point.
    """
    bare = _plain_numbers(texts)
    if all(cell.endswith("%") for cell in bare.values()):
        bare = {text: cell.rstrip("%" + SPACES) for text, cell in bare.items()}
    marks = {text: ["."] if text in exact else _marks(cell) for text, cell in bare.items()}
    votes = {fitting[0] for text, fitting in marks.items() if len(fitting) == 1 and text not in exact}
    if votes:
        usual = votes.pop() if len(votes) == 1 else None
    values: dict[str, float | None] = {}
    for text, cell in bare.items():
        fitting = [mark for mark in marks[text] if decimal in (None, mark) or text in exact]
        if len(fitting) == 2 and reads_both_ways(cell):
            if usual is None and ("," in cell or votes):
                values[text] = None
                continue
            fitting = [usual or "."]
        if fitting:
            digits = re.sub(rf"[^-+\de{fitting[0]}]", "", cell)
            values[text] = float(digits.replace(",", "."))
        elif cell in _SPELT_NUMBERS:
            values[text] = _SPELT_NUMBERS[cell]
    return values


def doubtful_number(where: str, text: str, column: str) -> Undecided:
    problem = (
        f"{where}: in {text!r} (column {column!r}) the mark may stand for decimals or thousands. "
        f"Say which with {setting('decimal', '.')} or {setting('decimal', ',')}"
    )
    return refusal([Decision(problem, {"decimal": "."})])
