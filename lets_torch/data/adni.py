"""The ADNIMERGE table of the Alzheimer's Disease Neuroimaging Initiative, from the user's own copy."""

from pathlib import Path

import numpy as np
import pandas as pd

from .sheets import Sheet, name_key, read_sheet

FEATURES = ["CDRSB", "ADAS11", "ADAS13", "MMSE", "RAVLT_immediate"]
_MISSING_CODES = [-1, -4]


def load_adni(path: str | Path, *, cutoff: float = 1.11, all_visits: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Five cognitive scores, and whether the amyloid scan AV45 is above `cutoff`.

    Incomplete visits are dropped. Of the rest, each person's earliest is kept, since repeats break independence.
    """
    sheet = read_sheet(path)
    # R writes a dot for the underscore.
    dotted = [name for name in sheet.names if name_key(name) == "ravlt.immediate"]
    values = pd.concat([_scores(sheet, name) for name in [*FEATURES[:-1], *(dotted or FEATURES[-1:]), "AV45"]], axis=1)
    values = values.dropna()
    if not all_visits:
        people, dates = (sheet.text(sheet.find(name))[values.index] for name in ("RID", "EXAMDATE"))
        by_date = pd.to_datetime(dates, errors="coerce", format="mixed").sort_values(kind="stable").index
        values = values.loc[people[by_date].drop_duplicates().index.sort_values()]
    return values.iloc[:, :-1].to_numpy(float), (values.iloc[:, -1] > cutoff).to_numpy(np.int64)


def _scores(sheet: Sheet, name: str) -> pd.Series:
    numbers, text = sheet.numbers(sheet.find(name))
    if len(text):
        raise ValueError(f"{sheet.where(text.index[0])}: {name} is {text.iloc[0]!r}, which is not a number.")
    return numbers.mask(numbers.isin(_MISSING_CODES))
