"""The command on tables that are easy to misread. Those in tables/ hold the same invented numbers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import lets_torch as lets
from lets_torch.cli import files
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.pipeline import read_features
from lets_torch.vision.model_choice import ImageOptions
from tests.references import fewest_rejections, most_rejections

TABLES = Path(__file__).parents[1] / "tables"
CLEAN = pd.read_csv(TABLES / "clean.csv")
VALUES = CLEAN[["u", "v", "w"]].to_numpy()
ENERGY = 4.0842406
QUICK = "--test energy --permutations 99 --json"


@pytest.fixture
def run(command):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    return command


def advised(run, line):
    """The refusal of a command, and the output of the one that it advises."""
    refusal = run(line, fails=True).err
    advice = refusal.splitlines()[-1].strip()
    assert refusal.count("Error:") == 1 and advice.startswith(f"lets-torch {line} --")
    return refusal, run(advice.removeprefix("lets-torch"))


def statistic(output):
    return pytest.approx(json.loads(output.out)["statistic"], abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "note"),
    [
        ("clean.csv", "40 rows"),
        ("pandas-index.csv", "row names were taken as the ids"),
        ("hidden-sheet.xlsx", "not read: 'old'"),
        ("list-column.parquet", "became 3 features"),
        ("aligned.dat", "'u', 'v', 'w'"),
        ("r-row-names.txt", "row names were taken as the ids"),
        ("packed.csv.gz", "40 rows"),
        ("stata.dta", "40 rows"),
        ("units-row.csv", "line 2 ('mg/L, g/dL, cm') was left out"),
        ("footer-notes.xlsx", "from line 43 on"),
        ("letter-case.csv", "'T', 't', 'w'"),
        ("no-group.csv --missing drop-rows", "1 rows dropped for missing values in column 'group'"),
        ("two-header-rows.csv", "'Nuclei Area', 'Cells Area', 'Cells Width'"),
    ],
)
def test_every_form_gives_the_same_statistic(arguments, note, run):
    output = run(f"compare {arguments} --group-column group {QUICK}")
    assert statistic(output) == ENERGY and note in output.err


def test_no_record_is_gained_or_lost_with_the_header():
    spectra = read_features([TABLES / "wavelengths.csv"])
    assert (spectra.values.tolist(), spectra.names, spectra.ids[0]) == (VALUES.tolist(), ["400", "410", "420"], "m0")
    named, bare = (
        read_features([TABLES / name], ReadOptions(text="one-hot")) for name in ("mostly-text.csv", "no-header.csv")
    )
    assert named.values.shape == (30, 7) and named.values.tolist() == bare.values.tolist()


def test_two_files_whose_headers_are_numbers(run):
    for group, rows in CLEAN.groupby("group"):
        rows.drop(columns="group").to_csv(f"{group}.csv", index=False, header=[400, 410, 420])
    assert statistic(run(f"compare a.csv b.csv {QUICK}")) == ENERGY


def test_a_parquet_index_gives_the_ids(tmp_path):
    features = read_features([TABLES / "index-ids.parquet"])
    assert (features.ids, features.values.tolist()) == ([str(row) for row in range(1, 41)], VALUES.tolist())
    for part in (CLEAN[5:], CLEAN.sample(20, random_state=0)):
        part[["u", "v"]].to_parquet(tmp_path / "part.parquet")
        features = read_features([tmp_path / "part.parquet"])
        assert (features.ids, features.names) == (list(map(str, part.index)), ["u", "v"])


def test_readings_beyond_a_limit_count_as_the_limit():
    features = read_features([TABLES / "below-limit.csv"], group_column="group")
    assert features.values.tolist() == [*VALUES.tolist(), [0.5, 4.2, 9]] and "'<0.5' at" in features.notes[0].text


def test_one_refusal_lists_every_decision_with_a_command_that_settles_them(run):
    refusal, output = advised(run, "start study --features clinic.xlsx --budget 20")
    assert refusal.count("\n- ") == 4 and "'Visit date' holds dates" in refusal and "probably the label" in refusal
    assert "Features: 'u', 'v', 'Sex=f', 'Sex=m'." in output.err and "'Patient ID' was taken as the ids" in output.err
    assert {int(name) for name in lets.Study.open("study").ask()} <= set(range(1001, 1041))


def test_the_advice_also_settles_groups_codes_and_counters(run):
    table = pd.concat(
        [CLEAN, CLEAN[:5].assign(group="c, rare"), CLEAN[:1].assign(group=None), CLEAN[:1].assign(u="ND")]
    )
    table.assign(**{"it's empty": None, "order": range(100, 147)}).to_csv("t.csv", index=False)
    refusal, output = advised(run, f"compare t.csv --group-column group {QUICK}")
    assert refusal.count("\n- ") == 5 and "6 rows outside the groups 'a', 'b'" in output.err
    assert json.loads(output.out)["sizes"] == [21, 20] and "Features: 'u', 'v', 'w'." in output.err


def test_groups_picks_two_of_three(run):
    pd.concat([CLEAN, CLEAN[:5].assign(group="C", u=None)]).to_csv("t.csv", index=False)
    assert statistic(run(f"compare t.csv --group-column group --groups A,b {QUICK}")) == ENERGY
    assert "it holds 'C', 'a', 'b'" in run("compare t.csv --group-column group --groups a,d", fails=True).err


@pytest.mark.parametrize("order", [["group", "u", "v", "w"], ["u", "v", "w", "group"], ["u", "group", "v", "w"]])
def test_samples_in_columns(order, run):
    CLEAN[order].rename(index="m{}".format).T.to_csv("t.csv", index_label="gene")
    refusal, output = advised(run, f"compare t.csv --group-column group {QUICK}")
    assert refusal.endswith("--transpose\n") and statistic(output) == ENERGY


def test_samples_in_the_columns_of_two_files(run):
    for group, rows in CLEAN.groupby("group"):
        rows.drop(columns="group").rename(index="m{}".format).T.to_excel(f"{group}.xlsx")
    assert statistic(advised(run, f"compare a.xlsx b.xlsx {QUICK}")[1]) == ENERGY


def test_two_files_one_file_or_arrays(command):
    values, groups = Gaussians(1.0, 3, size=150)(np.random.default_rng(0))
    pool = pd.DataFrame(values, columns=list("abc"))
    pool[groups == 0].to_csv("a.csv", index=False)
    pool[groups == 1].iloc[:, ::-1].to_excel("b.xlsx", index=False)
    pool.assign(group=np.array(["a", "b"])[groups]).to_parquet("both.parquet")
    np.save("a.npy", values[groups == 0])
    np.savez("b.npz", values[groups == 1])
    standard = (values - values.mean(0)) / values.std(0)
    expected = lets.two_sample_test(standard[groups == 0], standard[groups == 1], seed=0)
    for names in ("a.csv b.xlsx", "both.parquet --group-column group", "a.npy b.npz"):
        found = json.loads(command(f"compare {names} --json").out)
        assert (found["pvalue"], found["statistic"]) == pytest.approx((expected.pvalue, expected.statistic))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare clean.csv", "Give two files"),
        ("compare clean.csv --group-column u", "two groups"),
        ("compare clean.csv clean.csv --groups a,b", "--group-column"),
        ("compare clean.csv .", "only one holds images"),
        ("compare no-group.csv --group-column group", "line 42: column 'group' has no value"),
    ],
)
def test_an_error_is_one_message(line, message, run):
    Path("0.png").touch()
    output = run(line, fails=True)
    assert output.out == "" and output.err.count("Error:") == 1 and message in output.err


def test_users_who_keep_the_default_seed_do_not_share_a_tie_break(tmp_path, capsys):
    paths, rng, trials = [tmp_path / "a.npy", tmp_path / "b.npy"], np.random.default_rng(0), 200

    def compare(**options):
        groups = {"reading": ReadOptions(), "images": ImageOptions()}
        files.compare(paths, permutations=199, as_json=True, **groups, **options)
        return json.loads(capsys.readouterr().out)

    results = []
    for _ in range(trials):
        for path in paths:
            np.save(path, rng.integers(1, 6, 120))
        results.append(compare())
    assert fewest_rejections(trials, 0.05) <= sum(result["reject"] for result in results) <= most_rejections(trials)
    assert compare() == results[-1] == compare(seed=results[-1]["seed"])


def test_subjects_and_strata_follow_their_rows(run):
    table = CLEAN.assign(patient=np.arange(40) // 2, site=["North", "north ", "south", "south"] * 10)
    table = table.sample(frac=1, random_state=0)
    table.to_csv("t.csv", index=False)
    line = f"compare t.csv --group-column group --no-standardize --seed 1 {QUICK}"
    assert "--subjects patient" in run(line, fails=True).err
    found = json.loads(run(f"{line} --subjects patient --strata site").out)
    x, y = (rows.drop(columns="group") for _, rows in table.groupby("group"))
    expected = lets.two_sample_test(x, y, subjects="patient", strata="site", test="energy", permutations=99, seed=1)
    assert (found["pvalue"], found["method"]) == (expected.pvalue, expected.method)


def test_two_folders_of_images(command):
    rng = np.random.default_rng(0)
    for folder, brightest in (("dark", 60), ("light", 255)):
        Path(folder).mkdir()
        for number, pixels in enumerate(rng.integers(brightest, size=(10, 16, 16), dtype=np.uint8)):
            Image.fromarray(pixels).save(f"{folder}/{number}.png")
    found = json.loads(command(f"compare dark light --epochs 1 {QUICK}").out)
    assert found["sizes"] == [10, 10] and found["reject"]
