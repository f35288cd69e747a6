"""Studies that a release wrote open whole, and finish under the schedule and statistic that they began with.

Those of format 2 are from commit fd4d075, and those of format 3 from 7334901.

Never regenerate the fixtures or their expectations. Only the public interface and the stored files are used, so that
no change inside the package is a reason to edit this file. Which rows a new batch gets is left free.

A name ends in its study's state: "drawn" has its verdict stored, "answered" has every label but no verdict yet, and
all others are open.
"""

import json
import re
import shutil
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import lets_torch as lets

FIXTURES = Path(__file__).parent / "fixtures"
FORMATS = ("format-2", "format-3", "format-4")
EXPECTED = {
    f"{folder}/{name}": expected
    for folder in FORMATS
    for name, expected in json.loads((FIXTURES / folder / "expected.json").read_text()).items()
}
FINISHED = [name for name, expected in EXPECTED.items() if expected["status"]["done"]]
OPEN = [name for name in EXPECTED if name not in FINISHED]
RESERVED, LABELLED_EARLIER = 1, 2


def opened(name, tmp_path):
    return lets.Study.open(shutil.copytree(FIXTURES / name, tmp_path / name))


def query(study, sql):
    with closing(sqlite3.connect(study.path / "study.sqlite")) as connection:
        return connection.execute(sql).fetchall()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_holds(found, recorded, where):
    """Keys, columns and fields may have been added. Types count, since 1, "1" and True are different labels."""
    found = found.tolist() if hasattr(found, "tolist") else found
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(found[key] if isinstance(found, Mapping) else getattr(found, key), value, f"{where}.{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), where
        for place, (item, value) in enumerate(zip(found, recorded, strict=True)):
            assert_holds(item, value, f"{where}[{place}]")
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-9, abs=1e-12), where
    else:
        assert (type(found), found) == (type(recorded), recorded), where


def finish(study, oracle):
    while not study.done:
        ids = study.ask().tolist()
        assert ids, "The study is not done, and asks for nothing."
        study.tell(ids, oracle(ids))
    return study.result()


def by_truth(name):
    return lambda ids: [EXPECTED[name]["truth"][str(each)] for each in ids]


def by_slot(name, study):
    """Each slot gets the label that it got under its release, whichever row now fills it."""
    answers = {(batch, slot): label for batch, slot, label in EXPECTED[name]["answers"]}

    def oracle(ids):
        stored = query(study, "SELECT id, batch, slot FROM queries JOIN ids USING (row)")
        places = {each: (batch, slot) for each, batch, slot in stored}
        assert {places[each] for each in ids} <= answers.keys(), "The schedule has slots that it did not have."
        return [answers[places[each]] for each in ids]

    return oracle


def assert_rows_suit_their_slots(name, study):
    """The test is valid only if each row comes from its slot's stratum or band, as they were cut at the start."""
    if not (FIXTURES / name / "unit_rows.npy").exists():
        return
    of_row, strata, state = (np.load(FIXTURES / name / f"unit_{part}.npy") for part in ("of_row", "strata", "state"))
    rows, wanted = np.transpose(query(study, "SELECT row, stratum FROM queries"))
    units = of_row[rows]
    assert len(set(units)) == len(units) and LABELLED_EARLIER not in state[units]
    assert (strata[units] + (strata.max() + 1) * (state[units] == RESERVED)).tolist() == wanted.tolist()


def test_every_fixture_is_of_its_format_and_has_expectations():
    names = []
    for path in FIXTURES.glob("format-*/*/study.sqlite"):
        # SQLite keeps user_version in these four bytes.
        version = int.from_bytes(path.read_bytes()[60:64])
        names.append(f"format-{version}/{path.parent.name}")
    assert sorted(names) == sorted(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_study_opens_whole(name, tmp_path):
    study, expected = opened(name, tmp_path), EXPECTED[name]
    for attribute in ("design", "seed", "classes"):
        assert_holds(getattr(study, attribute), expected[attribute], attribute)
    for method in ("labels", "corrections", "status"):
        options = {"details": True} if method == "labels" else {}
        assert_holds(getattr(study, method)(**options), expected[method], method)
    assert study.design.name == expected["status"]["design"] and study.done == (name in FINISHED)
    # The second time, a verdict that was due comes from the disk.
    for reader in (study, lets.Study.open(study.path)):
        if "result" in expected:
            assert_holds(reader.result(), expected["result"], "result")
        else:
            with pytest.raises(ValueError):
                reader.result()


@pytest.mark.parametrize("name", EXPECTED)
def test_reading_changes_nothing(name, tmp_path):
    study = opened(name, tmp_path)
    _ = study.design, study.seed, study.classes, study.done, study.labels(), study.corrections(), repr(study)
    # Looking at a verdict that is due stores it, as it is meant to.
    if not name.endswith("answered"):
        study.status()
        if "result" in EXPECTED[name]:
            study.result()
    assert contents(study.path) == contents(FIXTURES / name)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_study_reports_and_keeps_its_verdict(name, tmp_path):
    study, expected = opened(name, tmp_path), EXPECTED[name]
    study.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert study.path.name in page and all(str(each) in page for each in expected["labels"]["id"])
    assert name.endswith("answered") or contents(study.path) == contents(FIXTURES / name)
    # `ask` may write, and so migrate.
    assert not len(study.ask())
    last_in_test = study.labels(details=True).query("purpose != 'estimate'")["id"].tolist()[-1:]
    with pytest.raises(ValueError):
        study.tell([], [], skipped=last_in_test, correct=True)
    again = lets.Study.open(study.path)
    assert_holds(again.result(), expected["result"], "result")
    for method in ("corrections", "status"):
        assert_holds(getattr(again, method)(), expected[method], method)


@pytest.mark.parametrize("name", OPEN)
def test_an_open_study_goes_on_where_it_was_and_loses_nothing(name, tmp_path):
    study, expected = opened(name, tmp_path), EXPECTED[name]
    asked = study.ask().tolist()
    assert len(asked) == expected["asked"] and asked[: len(expected["pending"])] == expected["pending"]
    result = finish(study, by_truth(name))
    again = lets.Study.open(study.path)
    labels, before = again.labels(), expected["labels"]
    lasting = {column: before[column] for column in ("id", "row", "batch", "skipped")}
    assert_holds(labels.head(len(before["id"])), lasting, "labels")
    told = dict(zip(before["id"], before["label"], strict=True))
    new = [each for each in labels["id"] if each not in told or each in expected["pending"]]
    told.update(zip(new, by_truth(name)(new), strict=True))
    assert_holds(labels["label"], list(told.values()), "labels.label")
    assert_holds(again.corrections(), expected["corrections"], "corrections")
    assert_holds(again.design, expected["design"], "design")
    assert result.queried.tolist() == labels["row"][~labels["skipped"]].tolist() and again.result() == result
    assert_rows_suit_their_slots(name, study)


@pytest.mark.parametrize("name", OPEN)
def test_an_open_study_keeps_its_schedule_and_statistic(name, tmp_path):
    study, expected = opened(name, tmp_path), EXPECTED[name]
    result = finish(study, by_slot(name, study))
    slots = query(study, "SELECT batch, slot, weight, stratum, target FROM queries ORDER BY batch, slot")
    assert_holds(slots, expected["slots"], "slots")
    assert_holds(result, expected["verdict"], "result")
    assert_rows_suit_their_slots(name, study)


@pytest.mark.filterwarnings("ignore:.*wild values")
@pytest.mark.parametrize("folder", ["format-2", "format-3"])
def test_a_finished_study_with_covariates_can_be_followed_up(folder, tmp_path):
    study = opened(f"{folder}/adaptive-stopped-drawn", tmp_path)
    follow_up = study.extend(24, follow_up=tmp_path / "second")
    finish(follow_up, by_truth(f"{folder}/adaptive-follow-up-between"))
    assert set(follow_up.labels()["id"]).isdisjoint(study.labels()["id"])
    assert_holds(study.result(), EXPECTED[f"{folder}/adaptive-stopped-drawn"]["result"], "result")


@pytest.mark.parametrize(
    "name",
    [
        "format-2/adaptive-pending",
        "format-2/adaptive-images-drawn",
        "format-3/manifest-pending",
        "format-3/two-id-columns-pending",
    ],
)
def test_the_command_reads_them_too(name, command, tmp_path):
    opened(name, tmp_path)
    assert_holds(json.loads(command(f"status {name} --json").out), EXPECTED[name]["status"], "status")
    assert [line.split(",")[0] for line in command(f"ask {name}").out.splitlines()[1:]] == [
        str(each) for each in EXPECTED[name]["pending"]
    ]


def test_a_report_names_the_model_that_made_the_features(command, tmp_path):
    """Both for a stored study, and for a new study on stored features."""
    shutil.copy(FIXTURES / "format-3" / "features-of-a-named-model.npz", "stored.npz")
    command("start new --features stored.npz --budget 24 --rounds 1")
    new = lets.Study.open("new")
    assert finish(new, lambda ids: [int(name[:2]) // 2 % 2 for name in ids]).reject
    for study in (new, opened("format-3/named-model-drawn", tmp_path)):
        study.report("report.html")
        assert re.search(r"The features of the images came from [^<]*timm/resnet18", Path("report.html").read_text())
