"""What the text of a cell means: a number, a date, a missing value, or a spelling of some name."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from ...advice import Decision, Undecided, refusal, setting

MISSING_WORDS = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "?", "-")
SPACES = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff"
_SUMMARY_WORDS = ("total", "totals", "grand total", "sum", "summe", "mean", "average", "median", "sd", "std")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPELT_NUMBERS = _BOOLEANS | {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
# The full-width forms of East Asian keyboards, and the typographic minus.
_TO_ASCII = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
_BOUND = re.compile(r"(?P<sign><=?|>=?|\u2264|\u2265)\s*(?P<limit>.+)")
_EXCERPT_LENGTH = 40

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2024-03-01
    r"\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?",  # 1/3/24
    rf"\d\d?[-/. ]*{_MONTH}[-/., ]*\d\d(\d\d)?",  # 1 March 2024
    rf"{_MONTH} \d\d?,? \d{{4}}",  # March 1, 2024
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})(,?[ t]{_TIME})?|{_TIME}", re.IGNORECASE)

_CURRENCY = "(?:us|[acr]|hk|nz)?\\$|[\u00a3\u00a5\u20a0-\u20bf\uffe0-\uffe6]|usd|eur|gbp|chf"
_AMOUNT = re.compile(
    r"(?P<outer_sign>[-+(]?)\s*"
    rf"(?P<currency>{_CURRENCY})?\s*"
    r"(?P<inner_sign>[-(]?)\s*"
    r"(?!0\d)(?P<digits>[\d.,](?:[\d.,'\u2019\s]*\d)?)"
    rf"(?P<after>(?:\s*(?:[-)%]|{_CURRENCY})){{0,3}})"
)
# By the marks before and after the digits of an amount.
_AMOUNT_SIGNS = {("", ""): "", ("+", ""): "", ("-", ""): "-", ("", "-"): "-", ("(", ")"): "-"}
# What may stand around a number without bearing on its decimal mark.
_AROUND = "[-+()$\u2212\u00a3\u00a5\u20a0-\u20bf \u00a0]*"


def number_pattern(decimal: str, around: str = _AROUND) -> str:
    """Return a regular expression for a number with this `decimal` mark, and the pattern `around` on both sides."""
    mark = re.escape(decimal)
    other_mark = "," if decimal == "." else "."
    thousands = f"[{other_mark} '\u2019\u00a0\u202f]"
    whole_part = rf"(\d+|[1-9]\d?\d?({thousands}\d\d\d)+)"
    return rf"^{around}[-+]?({whole_part}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?{around}$"


_NUMBER = {mark: re.compile(number_pattern(mark, "")) for mark in ".,"}


# Text


def clean(text: str) -> str:
    """Return the text with its accents composed, and without spaces around it."""
    return unicodedata.normalize("NFC", text).strip(SPACES)


def name_key(text: str) -> str:
    """Return a key that is the same for spellings that differ only in letter case, spacing, width or Unicode form."""
    folded = unicodedata.normalize("NFC", text).translate(_TO_ASCII).casefold()
    return " ".join(folded.split())


def label_key(label: Any) -> str | float:
    """Return a key that is the same for all spellings of one label, such as "Yes" and "yes.", or 1, 1.0 and True."""
    key = name_key(str(label))
    with suppress(ValueError):
        number = float(key.replace(",", "."))
        # A float cannot tell long whole numbers apart, and Python reads 1_2 as 12.
        is_faithful = abs(number) < 2**53 and "_" not in key
        if is_faithful:
            return number
    key = re.sub(r"(?<=\w)\.$", "", key)
    return _BOOLEANS.get(key, key)


def as_text(cell: Any) -> str:
    """Return a value as a cell shows it: blank for None and NaN, and 7 for 7.0."""
    if cell is None:
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, float):
        if math.isnan(cell):
            return ""
        # From 1e16 on, Python writes a float with an exponent.
        if cell.is_integer() and abs(cell) < 1e16:
            return str(int(cell))
    return str(cell)


def excerpt(text: str) -> str:
    """Return the text in quotes, cut to fit in a message."""
    if len(text) > _EXCERPT_LENGTH:
        text = text[: _EXCERPT_LENGTH - 3] + "..."
    return repr(text)


def is_summary_word(text: str) -> bool:
    """Return whether the text is a word such as "Total:" or "Mean"."""
    return text.lower().rstrip(":") in _SUMMARY_WORDS


def is_date(text: str) -> bool:
    """Return whether the text is a date, a time of day, or both."""
    return bool(_DATE.fullmatch(text))


# Numbers


def has_currency(text: str) -> bool:
    """Return whether the text holds the sign or the code of a currency."""
    return bool(re.search(_CURRENCY, _normalised(text)))


def split_bound(text: str) -> tuple[str, str]:
    """Return the sign and the limit of a censored reading: "<" and "0.5" for "<= 0.5". Other text has the sign ""."""
    found = _BOUND.fullmatch(text)
    if not found:
        return "", text
    sign = "<" if found["sign"].startswith(("<", "\u2264")) else ">"
    return sign, found["limit"]


def is_number(text: str) -> bool:
    """Return whether the text is a number in any notation. Percentages, money, booleans and censored readings count."""
    _, limit = split_bound(text)
    plain = _normalised(limit).rstrip("%" + SPACES)
    if plain in _SPELT_NUMBERS or _decimal_marks(plain):
        return True
    amount, _ = _split_amount(plain)
    return bool(_decimal_marks(amount.rstrip("%")))


def reads_both_ways(text: str) -> bool:
    """Return whether the mark in a number could stand for decimals or for thousands, as in 1,234 and 1.234."""
    has_mark = "." in text or "," in text
    return has_mark and len(_decimal_marks(text)) == 2


def read_numbers(
    texts: Iterable[str], decimal: str | None, usual: str | None, exact: Collection[str] = ()
) -> dict[str, float | None]:
    """Return the value of each text that is a number, or None where it could be read two ways.

    Args:
        texts: The cells of one column.
        decimal: The decimal mark that the user named. Without it, the column's other cells decide.
        usual: The decimal mark of the rest of the file, which decides if no cell of the column does.
        exact: The texts that were stored as numbers, so that their point is a decimal point.
    """
    plain = _plain_numbers(texts)
    marks = {text: _decimal_marks(cell) for text, cell in plain.items() if text not in exact}
    certain_marks = {possible[0] for possible in marks.values() if len(possible) == 1}
    has_both_marks = len(certain_marks) == 2
    if has_both_marks:
        usual = None
    elif certain_marks:
        (usual,) = certain_marks

    values: dict[str, float | None] = {}
    for text, cell in plain.items():
        if text in exact:
            values[text] = _to_float(cell, ".")
            continue
        possible = [mark for mark in marks[text] if decimal in (None, mark)]
        if len(possible) == 2 and reads_both_ways(cell):
            # Without any evidence, 1.234 has a decimal point, and 1,234 is in doubt.
            is_in_doubt = usual is None and ("," in cell or has_both_marks)
            values[text] = None if is_in_doubt else _to_float(cell, usual or ".")
        elif possible:
            values[text] = _to_float(cell, possible[0])
        elif cell in _SPELT_NUMBERS:
            values[text] = _SPELT_NUMBERS[cell]
    return values


def doubtful_number(where: str, text: str, column: str) -> Undecided:
    """Return the error for a number that could be read two ways. `where` names its file and line."""
    problem = (
        f"{where}: in {text!r} (column {column!r}) the mark may stand for decimals or thousands. "
        f"Say which with {setting('decimal', '.')} or {setting('decimal', ',')}"
    )
    return refusal([Decision(problem, {"decimal": "."})])


def _normalised(text: str) -> str:
    return text.translate(_TO_ASCII).lower()


def _decimal_marks(text: str) -> list[str]:
    """Return the decimal marks with which `text` is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.match(text)]


def _to_float(text: str, decimal: str) -> float:
    without_thousands = re.sub(rf"[^-+\de{decimal}]", "", text)
    return float(without_thousands.replace(",", "."))


def _plain_numbers(texts: Iterable[str]) -> dict[str, str]:
    """Return each cell of one column without the currency or the percent sign that the column is written in."""
    plain = {text: _normalised(text) for text in texts}
    amounts = {text: _split_amount(cell) for text, cell in plain.items() if not _decimal_marks(cell)}
    currencies = {currency for _, currency in amounts.values() if currency}
    # "(1)" may be a choice in a questionnaire, and "1-" beside "2+" a grade. Several currencies are no one scale.
    are_choices = all(re.fullmatch(r"\(\d\)", cell) for cell in plain.values())
    are_grades = any(re.fullmatch(r"\d+\+", plain[text]) for text in amounts)
    are_amounts = not are_choices and not are_grades and len(currencies) <= 1
    if are_amounts:
        plain |= {text: amount for text, (amount, _) in amounts.items()}
    are_percentages = all(cell.endswith("%") for cell in plain.values())
    if are_percentages:
        return {text: cell.rstrip("%" + SPACES) for text, cell in plain.items()}
    return plain


def _split_amount(text: str) -> tuple[str, str]:
    """Return an amount with a plain sign, and its currency: "-1,200" and "$" for "($1,200)". Other text stays."""
    # A spreadsheet's accounting format shows zero as a dash.
    zero = re.fullmatch(rf"({_CURRENCY})\s*-|-\s*({_CURRENCY})", text)
    if zero:
        return "0", zero[1] or zero[2]
    found = _AMOUNT.fullmatch(text.replace("\u2013", "-"))
    if not found:
        return text, ""
    marks_before = found["outer_sign"] + found["inner_sign"]
    marks_after = re.sub(r"[^-)]", "", found["after"])
    sign = _AMOUNT_SIGNS.get((marks_before, marks_after))
    currencies = re.findall(_CURRENCY, found["after"])
    if found["currency"]:
        currencies.append(found["currency"])
    percent = "%" * found["after"].count("%")
    has_several_units = len(currencies) + len(percent) > 1
    if sign is None or has_several_units:
        return text, ""
    return sign + found["digits"] + percent, "".join(currencies)
