"""Programs that users wrote against a release still give what they gave then.

Each program in `fixtures/programs` prints only what its author relied on, and never which rows a seed picked. Never
edit a program or its record. A difference is a fault, unless it is listed here and on the upgrade page.
"""

import json
import math
import runpy
from pathlib import Path

import pytest

import lets_torch as lets
from tests.fixtures.programs import record

ROOT = Path(__file__).parents[1]
RECORDS = {release: json.loads((record.HERE / f"{release}.json").read_text()) for release in record.RELEASES}
RELEASED_VERSIONS = {"0.1.0", "0.2.0"}

# For each program: the releases whose output no longer holds, and the words by which the upgrade page lists that.
CORRECTIONS = {
    "appended_labels.sh": (["7666654", "fd4d075"], "further columns after `id` and `label`"),
    "column_named_notes.py": (["7334901"], "A column of categories named `Notes`"),
    "covariate_with_999.py": (["7334901"], "A covariate in which 999 recurs"),
    "dollars_dropped.py": (["fd4d075"], "Cells such as `$5`"),
    "far_rows.py": (["7334901"], "Several far rows in one group"),
    "image_stream.py": (["7334901"], "A stream of images with 4 or more channels"),
    "numbered_patients.sh": (["7666654"], "A column such as `Patient ID`"),
    "one_slip.py": (["7666654", "fd4d075"], "An outlier in `two_sample_test`"),
    "paths_as_ids.sh": (["7334901"], "A column `id` of image paths"),
    "reset_index.py": (["7334901"], "A frame after `reset_index`"),
    "result_as_json.py": (["7334901"], "`dataclasses.asdict(result)`"),
    "sorted_frame.py": (["fd4d075"], "A Series as `subjects`"),
    "until_the_sheet_is_empty.sh": (["7334901"], "`ask -o` on a finished study"),
}


def is_same(found, recorded):
    """Numbers may differ in their last digits."""
    try:
        return math.isclose(float(found), float(recorded), rel_tol=1e-5)
    except ValueError:
        return found == recorded


def agree(found, recorded):
    found_words = " ".join(found).split()
    recorded_words = " ".join(recorded).split()
    return len(found_words) == len(recorded_words) and all(map(is_same, found_words, recorded_words))


def output_of(program, folder, capsys):
    record.write_inputs(folder)
    if program.suffix == ".py":
        # In this process, to save loading torch for each program.
        runpy.run_path(str(program))
        return [*capsys.readouterr().out.splitlines(), "exit 0"]
    finished = record.run(program, folder, ROOT)
    return [*finished.stdout.splitlines(), f"exit {finished.returncode}"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", record.PROGRAMS)
def test_a_program_gives_what_it_gave(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    found = output_of(record.PROGRAMS[name], tmp_path, capsys)
    recorded = {release: outputs[name] for release, outputs in RECORDS.items() if name in outputs}
    differing = [release for release, lines in recorded.items() if not agree(found, lines)]
    corrected, _ = CORRECTIONS.get(name, ([], ""))
    assert differing == corrected, (found, recorded)
    assert len(differing) < len(recorded)


def test_every_program_is_recorded_for_each_release_that_it_applies_to():
    for release, outputs in RECORDS.items():
        assert outputs.keys() == {name for name, path in record.PROGRAMS.items() if record.applies(path, release)}
    for name in record.PROGRAMS:
        assert any(outputs.get(name, [""])[-1] == "exit 0" for outputs in RECORDS.values()), f"{name} never worked"


def test_the_upgrade_page_lists_each_correction_under_a_version_of_its_own():
    page = (ROOT / "docs" / "upgrading.md").read_text()
    assert [words for _, words in CORRECTIONS.values() if words not in page] == []
    assert lets.__version__ not in RELEASED_VERSIONS
    assert f"## To {lets.__version__}" in page
