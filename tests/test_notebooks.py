"""The notebooks hold the output of today's code.

Each one is run as it is stored, and each cell must print the same text again. A figure only has to be there, so the
notebooks also print what they plot.

The results of a neural network depend a little on the processor. A cell that prints such results has the tag
"approximate". Its words must still be the same, and its numbers must agree within the tolerances below.
"""

import math
import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from notebooks.refresh import NOTEBOOKS, executed
from tests.hub import on_the_hub

PVALUE_FACTOR = 3
COUNT_TOLERANCE = 2
DECIMAL_TOLERANCE = 0.03
NUMBER = re.compile(r"(?:p = )?-?\d+(?:\.\d+)?(?:e-\d+)?")


def shown(cell):
    """Return a cell's output as text, with a placeholder for each figure."""
    parts = []
    for output in cell.get("outputs", []):
        if output.output_type == "stream":
            parts.append(output.text)
        elif "image/png" in output.data:
            parts.append("[figure]\n")
        else:
            parts.append(output.data["text/plain"] + "\n")
    return "".join(parts)


def are_close(stored, fresh):
    """Return whether two matches of `NUMBER` agree within the tolerance for their kind."""
    if stored.startswith("p = ") != fresh.startswith("p = "):
        return False
    low, high = sorted(float(number.removeprefix("p = ")) for number in (stored, fresh))
    if stored.startswith("p = "):
        changes_verdict = low <= 0.05 < high
        return high <= PVALUE_FACTOR * low and not changes_verdict
    tolerance = COUNT_TOLERANCE if stored.isdigit() else DECIMAL_TOLERANCE
    return high - low <= tolerance or math.isclose(high - low, tolerance)


def nearly_agree(stored, fresh):
    has_same_words = NUMBER.split(stored) == NUMBER.split(fresh)
    return has_same_words and all(map(are_close, NUMBER.findall(stored), NUMBER.findall(fresh)))


def check_up_to_date(stored, fresh):
    stale = []
    for number, (stored_cell, fresh_cell) in enumerate(zip(stored.cells, fresh.cells, strict=True), start=1):
        before, now = shown(stored_cell), shown(fresh_cell)
        is_approximate = "approximate" in stored_cell.metadata.get("tags", [])
        if not (nearly_agree(before, now) if is_approximate else before == now):
            stale.append(f"Cell {number} holds:\n{before}It now gives:\n{now}")
    advice = "The stored output is stale. Run `make notebooks`, and check that the text still fits the output."
    assert not stale, "\n".join([advice, *stale])


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_holds_the_output_of_todays_code(path):
    stored = nbformat.read(path, as_version=4)
    for cell in stored.cells:
        for model in re.findall(r'model="(.*?)"', cell.source):
            on_the_hub(model)
    check_up_to_date(stored, executed(path))
    assert any("[figure]" in shown(cell) for cell in stored.cells)


def notebook_with(text, tags=(), png="stored"):
    outputs = [new_output("stream", text=text)]
    if png:
        outputs.append(new_output("display_data", data={"image/png": png}))
    return new_notebook(cells=[new_code_cell(outputs=outputs, metadata={"tags": list(tags)})])


RESULT = "True: 48 edges, share 0.56, p = 0.02"


@pytest.mark.parametrize(
    ("fresh", "tags"),
    [
        ("True: 49 edges, share 0.56, p = 0.02", []),
        ("True: 51 edges, share 0.56, p = 0.02", ["approximate"]),
        ("True: 48 edges, share 0.60, p = 0.02", ["approximate"]),
        ("True: 48 edges, share 0.56, p = 2e-05", ["approximate"]),
        ("True: 48 edges, share 0.56, p = 0.055", ["approximate"]),
        ("True: 48 edges, share nan, p = 0.02", ["approximate"]),
        ("False: 48 edges, share 0.56, p = 0.02", ["approximate"]),
        ("", ["approximate"]),
    ],
)
def test_a_stale_result_fails(fresh, tags):
    with pytest.raises(AssertionError, match="make notebooks"):
        check_up_to_date(notebook_with(RESULT, tags), notebook_with(fresh))


def test_an_approximate_result_may_vary_a_little():
    fresh = notebook_with("True: 50 edges, share 0.53, p = 0.009")
    check_up_to_date(notebook_with(RESULT, ["approximate"]), fresh)
    with pytest.raises(AssertionError, match="Cell 1 holds"):
        check_up_to_date(notebook_with(RESULT), fresh)


def test_a_figure_is_compared_by_its_presence():
    check_up_to_date(notebook_with(RESULT), notebook_with(RESULT, png="other pixels"))
    with pytest.raises(AssertionError, match="make notebooks"):
        check_up_to_date(notebook_with(RESULT), notebook_with(RESULT, png=None))
