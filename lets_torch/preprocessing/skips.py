"""How a row whose label cannot be had is spelt: "skip", or with a reason, as in "skip: too little serum"."""

import re
from typing import Any

# The second colon is the full-width one of Chinese and Japanese keyboards.
_WITH_REASON = re.compile(r"\s*skip(?:ped)?\s*[:\uff1a](.*)", re.IGNORECASE | re.DOTALL)


def skip_reason(answer: Any) -> str | None:
    """Return the reason in an answer such as "skip: too little serum", on one line. None if it is no such answer."""
    match = _WITH_REASON.fullmatch(answer) if isinstance(answer, str) else None
    if match is None:
        return None
    return " ".join(match[1].split())
