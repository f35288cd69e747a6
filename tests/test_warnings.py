"""The library and the command raise the same warnings, before the first label, and none on clean input."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import lets_torch as lets
from lets_torch.notes import Note, Severity

TABLES = Path(__file__).parent / "tables"
RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(RNG.normal(size=(100, 3)).round(3), columns=["a", "b", "c"])
DESIGN = lets.Adaptive(20, rounds=1, permutations=99)

# For each fault: its table, the options with which that is read, and words that its warning must have.
FAULTS = {
    "stray quotes": (TABLES / "stray-quotes.csv", {"exclude": "t"}, "are one row, joined by quotes"),
    "a row number": (CLEAN.assign(d=np.arange(100)[::-1]), {}, "Column 'd' looks like a r"),
    "a label": (CLEAN.assign(target=RNG.random(100)), {}, "named like an id or a label"),
    "a slip": (CLEAN.assign(c=[9999, *CLEAN["c"][1:]]), {}, "but for 9999"),
    "copies": (CLEAN.iloc[RNG.permutation(100) // 2], {}, "duplicate another row"),
    "nothing varies": (CLEAN * 0 + 1, {}, "All rows have the same features"),
}


def raised_by(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    assert {each.filename for each in caught} <= {__file__}
    return [str(each.message) for each in caught]


def printed_by(command, line):
    lines = command(line).err.splitlines()
    return [each.removeprefix("Warning: ") for each in lines if each.startswith("Warning: ")]


def causes(messages):
    """The remedy is named as a flag in the command, and as a keyword in the library."""
    return [message.partition(". ")[0] for message in messages]


def save(table, path):
    if isinstance(table, Path):
        shutil.copy(table, path)
    else:
        table.to_csv(path, index=False)


def flags(reading):
    return " ".join(f"--{name} {value}" for name, value in reading.items())


@pytest.mark.parametrize(("table", "reading", "words"), FAULTS.values(), ids=FAULTS)
def test_a_study_warns_alike_in_python_and_in_the_command(table, reading, words, command):
    save(table, "pool.csv")
    printed = printed_by(command, f"start first --features pool.csv --budget 20 {flags(reading)}")
    assert any(words in message for message in printed)
    raised = raised_by(lambda: lets.Study.create("second", "pool.csv", DESIGN, **reading))
    assert causes(raised) == causes(printed)

    with warnings.catch_warnings(record=True, action="always") as caught:
        counts = []

        def oracle(rows):
            counts.append(len(caught))
            return rows % 2

        result = lets.label_efficient_test("pool.csv", oracle, DESIGN, **reading)
    assert counts[0] == len(caught) == len(raised)
    assert [note for note in result.notes if note.startswith("Warning: ")] == [f"Warning: {text}" for text in raised]


@pytest.mark.parametrize(("table", "reading", "words"), FAULTS.values(), ids=FAULTS)
def test_a_comparison_warns_alike_whatever_its_verdict(table, reading, words, command):
    halves = [table, table] if isinstance(table, Path) else [table[:50], table[50:]]
    save(halves[0], "x.csv")
    save(halves[1], "y.csv")
    printed = printed_by(command, f"compare x.csv y.csv --test energy --permutations 99 {flags(reading)}")
    raised = raised_by(lambda: lets.two_sample_test("x.csv", "y.csv", test="energy", permutations=99, **reading))
    assert causes(raised) == causes(printed) and any(words in message for message in raised)


def test_a_plan_warns_of_how_its_pool_was_read():
    table, reading, words = FAULTS["stray quotes"]
    with pytest.warns(UserWarning, match=words):
        lets.plan(DESIGN, table, effect_size=3.0, budgets=[20], trials=2, **reading)


def test_the_command_warns_even_if_python_is_told_not_to(command):
    save(FAULTS["a slip"][0], "pool.csv")
    with warnings.catch_warnings(action="ignore"):
        assert len(printed_by(command, "start study --features pool.csv --budget 20")) == 1


@pytest.mark.parametrize("name", ["load_breast_cancer", "load_diabetes", "load_digits", "load_wine"])
def test_a_clean_table_draws_no_warning(name, command):
    from sklearn import datasets

    table = getattr(datasets, name)(as_frame=True).data
    if name == "load_wine":
        # As they are stored, neighbouring wines of one cultivar correlate by about 0.25, which rightly draws a warning.
        table = table.sample(frac=1, random_state=0)
    table.to_csv("pool.csv", index=False)
    assert printed_by(command, "start first --features pool.csv --budget 20") == []
    assert raised_by(lambda: lets.Study.create("second", "pool.csv", DESIGN)) == []


def test_999_in_a_covariate_is_accepted_with_a_warning_that_names_the_remedy(command):
    save(CLEAN.assign(income=[999, 999, *RNG.integers(20, 40, 98)]), "pool.csv")
    line = "--features pool.csv --budget 20 --covariates income"
    (warning,) = printed_by(command, f"start real {line}")
    assert "999 recurs" in warning and "--missing-code 999 with --missing impute" in warning
    assert printed_by(command, f"start coded {line} --missing-code 999 --missing impute") == []


def test_amounts_that_are_kept_while_text_is_dropped_get_a_note():
    frame = CLEAN.assign(price=[f"${amount}" for amount in RNG.integers(5, 90, 100)])
    notes = lets.two_sample_test(frame[:50], frame[50:], text="drop").notes
    assert any(note.startswith("In 'price', amounts such as $") and "exclude=" in note for note in notes)


@pytest.mark.parametrize("header", ["id,label,line in the file", "id,label"])
def test_a_label_at_the_end_of_a_line_is_refused_for_its_cause(header, command):
    save(CLEAN, "pool.csv")
    command("start study --features pool.csv --budget 20")
    lines = command("ask study").out.splitlines()[1:]
    Path("filled.csv").write_text("\n".join([header, *(f"{line}yes" for line in lines)]))
    assert "further columns after id and label ('line in the file')" in command("tell study filled.csv", fails=True).err


@pytest.mark.parametrize(
    ("paths", "numbers", "is_warned"), [("id", "area", False), ("id", "age", True), ("file", "area", True)]
)
def test_paths_beside_numbers_are_ids_unless_an_option_says_otherwise(paths, numbers, is_warned, command):
    table = pd.DataFrame({paths: [f"{row}.png" for row in range(30)], numbers: RNG.normal(60, 9, 30)})
    for name in table[paths]:
        Image.fromarray(RNG.integers(256, size=(8, 8), dtype=np.uint8)).save(name)
    save(table.assign(group=np.arange(30) % 2), "t.csv")
    line = "compare t.csv --group-column group --test energy --permutations 99 --json"
    output = command(line)
    expected = lets.two_sample_test(table[numbers][::2], table[numbers][1::2], test="energy", standardize=True)
    assert json.loads(output.out)["statistic"] == pytest.approx(expected.statistic)
    assert (f"--image-column {paths}" in output.err) == is_warned
    assert f"The images in column {paths!r} were read" in command(f"{line} --image-column {paths}").err
    assert "--weights and --model go together" in command(f"{line} --weights w.pt", fails=True).err


@given(st.text().filter(lambda text: not text.startswith("Warning: ")), st.sampled_from(Severity))
def test_a_stored_note_keeps_its_severity(text, severity):
    assert Note.parse(str(Note(text, severity))) == Note(text, severity)
