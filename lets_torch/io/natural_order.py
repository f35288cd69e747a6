"""The order in which numbered files belong, whether they are the parts of a table or the slices of a volume."""

import re
from pathlib import Path


def natural_order(name: str | Path) -> str:
    """Return a key that sorts "part 2" before "part 10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))
