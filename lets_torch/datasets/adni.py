"""The ADNIMERGE table of the Alzheimer's Disease Neuroimaging Initiative, from the user's own copy."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..io.tables.cells import name_key
from ..io.tables.reader import read_sheet
from ..io.tables.sheet import Sheet

FEATURES = ["CDRSB", "ADAS11", "ADAS13", "MMSE", "RAVLT_immediate"]
_MISSING_CODES = [-1, -4]
_DATE_LAYOUTS = ("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%d-%b-%Y", "%d-%b-%y")


def load_adni(path: str | Path, *, cutoff: float = 1.11, all_visits: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return five cognitive scores (n, 5), and whether the amyloid scan AV45 is above `cutoff` (n,).

    Incomplete visits are dropped. Of the rest, each person's earliest is kept, since repeats break independence.
    """
    sheet = read_sheet(path)
    values = _complete_visits(sheet)
    if not all_visits:
        values = values.loc[_first_visits(sheet, values.index)]
    return _scores_and_labels(values, cutoff)


def load_adni_visits(path: str | Path, *, cutoff: float = 1.11) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the scores (n, 5), labels (n,) and metadata of every complete visit.

    RID gives the `subjects`. If the file has them, SITE gives the `strata` and AGE the `covariates`. A visit that lacks
    one of these is dropped.
    """
    sheet = read_sheet(path)
    present = set(map(name_key, sheet.names))
    columns = {"subjects": sheet.text(sheet.find("RID")).replace("", None)}
    if "site" in present:
        columns["strata"] = _scores(sheet, "SITE")
    if "age" in present:
        columns["covariates"] = _scores(sheet, "AGE")
    values = _complete_visits(sheet)
    known = pd.DataFrame(columns).loc[values.index].dropna()
    metadata = {name: pd.factorize(known[name])[0] for name in known if name != "covariates"}
    if "covariates" in known:
        metadata["covariates"] = known[["covariates"]].to_numpy(float)
    scores, labels = _scores_and_labels(values.loc[known.index], cutoff)
    return scores, labels, metadata


def _complete_visits(sheet: Sheet) -> pd.DataFrame:
    # R writes a dot for the underscore.
    dotted = [name for name in sheet.names if name_key(name) == "ravlt.immediate"]
    last_feature = dotted or FEATURES[-1:]
    columns = [_scores(sheet, name) for name in [*FEATURES[:-1], *last_feature, "AV45"]]
    return pd.concat(columns, axis=1).dropna()


def _scores_and_labels(values: pd.DataFrame, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    scores = values.iloc[:, :-1]
    is_high = values.iloc[:, -1] > cutoff
    return scores.to_numpy(float), is_high.to_numpy(np.int64)


def _scores(sheet: Sheet, name: str) -> pd.Series:
    numbers, text = sheet.numbers(sheet.find(name))
    if len(text):
        raise ValueError(f"{sheet.where(text.index[0])}: {name} is {text.iloc[0]!r}, which is not a number.")
    return numbers.mask(numbers.isin(_MISSING_CODES))


def _first_visits(sheet: Sheet, lines: pd.Index) -> pd.Index:
    """Return, of these `lines`, that of each person's first visit.

    The dates must all fit one format. If several fit, they must agree on each person's first visit.
    """
    people = sheet.text(sheet.find("RID"))[lines]
    dates = sheet.text(sheet.find("EXAMDATE"))[lines]
    without_times = dates.str.replace(r"[ T]\d+:.*", "", regex=True)
    days = without_times.str.replace(r"[/. ]+", "-", regex=True)
    readings = [pd.to_datetime(days, format=layout, errors="coerce") for layout in _DATE_LAYOUTS]
    readings.append(pd.to_numeric(days, errors="coerce"))  # a spreadsheet's day numbers
    orders = [reading.sort_values(kind="stable").index for reading in readings if reading.notna().all()]
    if not orders:
        likeliest = max(readings, key=lambda reading: reading.count())
        line = likeliest.isna().idxmax()
        raise ValueError(f"{sheet.where(line)}: EXAMDATE is {dates[line]!r}. Write dates as 2011-05-31.")
    first, *others = (people[order].drop_duplicates().index.sort_values() for order in orders)
    if not all(map(first.equals, others)):
        raise ValueError(f"In {sheet.path}, EXAMDATE may start with the day or the month. Write dates as 2011-05-31.")
    return first
