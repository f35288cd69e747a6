"""Whether the command that a refusal suggests keeps the level, on tables in which there is nothing to find."""

import io
import json
import shlex
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit
from simulating import header, line, most_by_chance

from lets_torch import Study
from lets_torch.cli.main import main

START = "start study --features table.csv --budget 40 --rounds 1 --permutations 199"
COMPARE = "compare table.csv --group-column group --permutations 199 --json"
TRIALS = 100
MEASURED = list("abcd")


def clinic(rng, size=600):
    """Age and site set both the label and the measurements, which are otherwise unrelated."""
    age, site = rng.normal(70, 9, size).round(), rng.integers(2, size=size)
    risk = (age - 70) / 9
    table = pd.DataFrame(0.6 * rng.normal(size=(size, 4)) + (0.8 * risk + site)[:, None], columns=MEASURED).round(3)
    labels = (rng.random(size) < expit(1.5 * risk + 2 * site - 1)).astype(int)
    return table.assign(age=age, site=np.array(["Hull", "York"])[site]), labels


def with_visits(rng, table, labels):
    patients = np.repeat(np.arange(len(table)), rng.integers(1, 4, len(table)))
    table = table.iloc[patients].reset_index(drop=True).assign(patient=[f"P{number}" for number in patients])
    table[MEASURED] += 0.2 * rng.normal(size=(len(table), 4)).round(2)
    return table.assign(visit=table.groupby("patient").cumcount() + 1), labels[patients]


def blank(rng, cells, chances):
    return cells.mask(rng.random(len(cells)) < chances)


def visits(rng):
    table, labels = with_visits(rng, *clinic(rng, 400))
    notes = [f"rebooked after {days} days" for days in rng.integers(900, size=len(table))]
    table = table.assign(notes=notes, sex=rng.choice(["F", "M"], len(table)), a=blank(rng, table["a"], 0.1))
    return table, labels, START


def blank_age(rng):
    table, labels = clinic(rng)
    return table.assign(age=blank(rng, table["age"], 0.25)), labels, f"{START} --covariates age"


def coded_age(rng):
    table, labels, command = blank_age(rng)
    return table.fillna(999), labels, command


def blank_site(rng):
    table, labels = clinic(rng)
    return table.assign(site=blank(rng, table["site"], 0.25)), labels, f"{START} --strata site --covariates age"


def blank_in_the_old(rng):
    table, labels = clinic(rng)
    for name in MEASURED:
        table[name] = blank(rng, table[name], 0.7 * (table["age"] > 74) * (name != "d"))
    return table, labels, f"{START} --hint a"


def failed_readings(rng):
    table, labels = clinic(rng)
    has_failed = table["site"].eq("Hull") & (rng.random(len(table)) < 0.4)
    return table.assign(a=table["a"].astype(object).mask(has_failed, "failed")), labels, START


def blank_by_group(*shares):
    def draw(rng):
        table, labels = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"]), np.arange(200) % 2
        return table.assign(a=blank(rng, table["a"], np.array(shares)[labels]), group=labels), labels, COMPARE

    return draw


def known_visits(rng):
    table, labels = clinic(rng, 100)
    labels = (rng.random(100) < np.where(table["site"] == "York", 0.75, 0.25)).astype(int)
    table, labels = with_visits(rng, table.drop(columns="age"), labels)
    return table.assign(group=labels), labels, COMPARE


CASES = {
    "Visits, sites, age, sex, notes and gaps": visits,
    "A quarter of the ages blank": blank_age,
    "A quarter of the ages 999": coded_age,
    "A quarter of the sites blank": blank_site,
    "Features and a hint blank in the old": blank_in_the_old,
    "Failed readings at one site": failed_readings,
    "20% blank in both groups": blank_by_group(0.2, 0.2),
    "10% blank in one group, 20% in the other": blank_by_group(0.1, 0.2),
    "40% blank in one group": blank_by_group(0, 0.4),
    "Visits and sites": known_visits,
}


def run_command(words):
    """Return the exit status, the output and the messages."""
    with patch("sys.argv", words), redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main()
        except SystemExit as stop:
            return stop.code, out.getvalue(), err.getvalue()


def is_false_alarm(case, seed):
    """Takes each refusal's last line until a command runs. Also gives the options that this added."""
    table, labels, command = case(np.random.default_rng(seed))
    words = first = ["lets-torch", *command.split(), "--seed", str(seed)]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        table.to_csv("table.csv", index=False)
        for _ in range(3):
            status, output, messages = run_command(words)
            if not status:
                break
            assert "If that is what you mean" in messages, messages
            words = shlex.split(messages.splitlines()[-1])
        assert not status and words != first, messages
        added = shlex.join(words[len(first) :])
        if words[1] == "compare":
            return json.loads(output)["reject"], added
        study = Study.open("study")
        while len(study.ask()):
            asked = study.labels().loc[lambda rows: rows["label"].isna()]
            study.tell(asked["id"].tolist(), labels[asked["row"]])
        return study.result().reject, added


def level(run):
    header("Null table", "Options most often suggested", "False alarms")
    for title, case in CASES.items():
        alarms, added = zip(*(is_false_alarm(case, run.seed + trial) for trial in range(TRIALS)), strict=True)
        line(title, f"`{max(set(added), key=added.count)}`", f"{np.mean(alarms):.3f}")
    print(f"\nIn {TRIALS} trials, chance explains up to {most_by_chance(TRIALS):.3f}.")
