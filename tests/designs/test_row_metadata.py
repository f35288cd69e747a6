"""Subjects, strata, covariates and drift: quick simulations, and the awkward cases."""

from itertools import permutations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lets_torch as lets
from benchmarks.problems import Age, Drift, Sites, Visits
from lets_torch.designs.slots import share_out
from lets_torch.designs.units import find_units
from lets_torch.inference.contrast import Round, permuted_sums
from lets_torch.preprocessing.covariate_basis import CovariateBasis
from lets_torch.preprocessing.metadata import RowMetadata
from lets_torch.preprocessing.pool import Pool
from tests.levels import assert_level_holds, rejections
from tests.references import LEVEL_TRIALS, fewest_rejections, most_rejections
from tests.study.test_study import finish, with_skips

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(nearly duplicate|too few rows)")]
ADAPTIVE, SEQUENTIAL = lets.Adaptive(40, rounds=2, permutations=199), lets.Sequential(40, batch=10)
both_designs = pytest.mark.parametrize("design", [ADAPTIVE, SEQUENTIAL], ids=lambda design: design.name)
X, Z, METADATA = Sites(2.0, size=200)(np.random.default_rng(0))
SITES = METADATA["strata"]


def run(design, features=X, labels=Z, **metadata):
    return lets.label_efficient_test(features, labels.__getitem__, design, **metadata)


def never(rows):
    raise AssertionError("a label was bought")


@pytest.mark.parametrize("draw", [Visits(subjects=50), Sites(size=150), Age(size=200)], ids=repr)
def test_the_metadata_cure_the_false_alarms(draw):
    def with_every_column(rng):
        features, labels, metadata = draw(rng)
        return features, labels, metadata | {"irregular": "keep"}

    assert_level_holds(with_every_column, [ADAPTIVE, SEQUENTIAL])
    assert rejections(lambda rng: draw(rng)[:2], [lets.Adaptive(60, permutations=199)], 12)[0] > most_rejections(12)


@pytest.mark.parametrize("draw", [Visits(2, subjects=100), Sites(2, size=200), Age(2, size=300)], ids=repr)
def test_a_real_difference_is_still_found(draw):
    assert rejections(draw, [lets.Adaptive(50, permutations=199)], 12)[0] >= fewest_rejections(12, 0.9)


def test_drift_misleads_three_stage_alone():
    designs = [
        ADAPTIVE,
        lets.Adaptive(40, rounds=1, permutations=199),
        SEQUENTIAL,
        lets.ThreeStage(40, permutations=199),
    ]
    *withstanding, three_stage = rejections(Drift(size=100), designs, LEVEL_TRIALS)
    assert max(withstanding) <= most_rejections(LEVEL_TRIALS) < three_stage


@pytest.mark.parametrize("targets", [[0] * 6, [0, 0, 1, 1, 1, 1]])
def test_a_round_matches_full_enumeration(targets):
    weights, strata = np.array([3, -3, 2, -2, 1, -1.0]), np.array([7, 7, 2, 2, 7, 7])
    scores = np.random.default_rng(0).integers(3, size=(6, 2)).astype(float)
    orders = [(a, b, c, d, e, f) for (a, b, e, f), (c, d) in product(permutations([0, 1, 4, 5]), permutations([2, 3]))]
    sums = np.array([weights @ scores[list(order), targets] for order in orders])
    contrast = Round(1, weights, strata, np.array(targets), scores)
    drawn = permuted_sums([contrast], 50_000, 0)[:, 0]
    assert (drawn[0], contrast.variance, 0) == pytest.approx((sums[0], sums.var(), sums.mean()))
    assert [(drawn == value).mean() for value in sums] == pytest.approx([(sums == v).mean() for v in sums], abs=0.01)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=12), st.integers(0, 80))
def test_pairs_are_shared_out_fairly_and_never_beyond_a_stratum(sizes, count):
    sizes = np.array(sizes)
    strata = share_out(count - count % 2, sizes, sizes)
    taken = np.bincount(strata, minlength=len(sizes))
    assert (strata[::2] == strata[1::2]).all() and (taken <= sizes).all()
    assert len(strata) == min(count // 2, (sizes // 2).sum()) * 2
    is_open = sizes - taken >= 2
    assert ((taken + 2)[is_open] / sizes[is_open] >= (taken / sizes.clip(1)).max()).all()


def test_models_see_what_a_regression_within_strata_leaves():
    age = np.random.default_rng(1).normal(size=(200, 2))
    sites, features = np.minimum(SITES, 2), X + age[:, :1]
    terms = np.column_stack([np.eye(3)[sites], age[:, 0]])
    left = features - terms @ np.linalg.lstsq(terms, features)[0]
    seen = Pool(features, 0).given(sites, CovariateBasis(age, leading=1), None, ()).take(np.arange(200))
    np.testing.assert_allclose(seen.cpu(), left / left.std(0), atol=1e-5)


@pytest.mark.parametrize("design", [ADAPTIVE, SEQUENTIAL, lets.ThreeStage(40)], ids=lambda design: design.name)
def test_one_row_a_subject(design):
    features, labels, metadata = Visits(1.0, subjects=60)(np.random.default_rng(0))
    result = run(design, features, labels, **metadata)
    assert len(set(metadata["subjects"][result.queried])) == result.labels_used


@both_designs
@settings(max_examples=12)
@given(strata=st.lists(st.integers(0, 25), min_size=70, max_size=90), data=st.data())
def test_ends_balance_in_every_stratum_however_small_and_whatever_is_skipped(design, strata, data):
    strata = np.array(strata)
    lost = np.array(data.draw(st.lists(st.booleans(), min_size=len(strata), max_size=len(strata))))
    whole = with_skips(design, X[: len(strata)], Z, lost & False, strata=strata)
    assert not np.bincount(strata[whole.queried], whole.ends).any()
    assert whole.labels_used == 40 or whole.reject
    holed = with_skips(design, X[: len(strata)], Z, lost, strata=strata)
    assert 0 < holed.pvalue <= 1 and len(set(holed.queried)) == holed.labels_used <= 40


@both_designs
def test_strata_of_one_class_are_no_evidence(design):
    assert run(design, labels=SITES % 2, strata=SITES).pvalue == 1


def test_a_replacement_comes_from_its_stratum(tmp_path):
    study = lets.Study.create(tmp_path, X, ADAPTIVE, strata=SITES)
    for _ in range(2):
        study.skip(first := study.ask())
        again = study.ask()
        assert sorted(SITES[again]) == sorted(SITES[first]) and not set(again) & set(first)
        study.tell(again, Z[again])


def test_a_subject_seen_at_two_sites_counts_where_most_of_its_rows_are():
    subjects, sites = np.arange(180) // 3, np.tile([0, 0, 1, 1, 1, 0], 30)
    result = run(ADAPTIVE, X[:180], Z[subjects], subjects=subjects, strata=sites)
    assert (result.queried % 3 < 2).all() and any("60 subjects have rows in several" in note for note in result.notes)


@pytest.mark.parametrize(
    ("design", "metadata", "message"),
    [
        (lets.ThreeStage(40), {"strata": SITES}, "Use Adaptive"),
        (lets.ThreeStage(40), {"covariates": X[:, 0]}, "Use Adaptive"),
        (ADAPTIVE, {"subjects": np.arange(200) % 30}, "more than the 30 that the pool can give"),
        (SEQUENTIAL, {"strata": np.arange(200)}, "more than the 1 that the pool can give"),
        (ADAPTIVE, {"strata": [None, *SITES[1:]]}, "row 0"),
        (ADAPTIVE, {"covariates": [*X[1:, 0], np.nan]}, "row 199"),
        (ADAPTIVE, {"subjects": SITES[1:]}, "199"),
    ],
)
def test_what_cannot_be_done_is_refused_before_a_label_is_bought(design, metadata, message):
    with pytest.raises(ValueError, match=message):
        lets.label_efficient_test(X, never, design, **metadata)


@both_designs
def test_library_study_and_command_agree_on_a_clinic_table(design, command):
    rng, (features, labels, metadata) = np.random.default_rng(0), Visits(2.0, subjects=120)(np.random.default_rng(0))
    people = metadata["subjects"]
    table = pd.DataFrame(features.round(3), columns=list("abcdefgh")).assign(
        patient=people, site=np.array(["north", "south"])[people % 2], age=rng.integers(40, 90, 120)[people]
    )
    table.loc[3, "a"] = np.nan
    table.to_csv("clinic.csv", index=False)
    named = {"subjects": "patient", "strata": "site", "covariates": "age", "missing": "drop-rows"}
    expected = run(design, table, labels, **named)
    assert expected == run(design, "clinic.csv", labels, **named)
    assert expected == finish(lets.Study.create("library", table, design, **named), labels)
    options = "--rounds 2 --permutations 199" if design is ADAPTIVE else "--design sequential --batch 10"
    flags = " ".join(f"--{name} {value}" for name, value in named.items())
    assert "'h'." in command(f"start study --features clinic.csv --budget 40 {options} {flags}").err
    assert finish(lets.Study.open("study"), labels) == expected and 3 not in expected.queried
    command("report study")
    page = Path("report.html").read_text()
    assert all(
        words in page for words in ("120 subjects (patient)", "strata (site)", "covariates (age)", "approximate")
    )


def test_warnings_come_before_the_first_label():
    with pytest.warns(UserWarning, match="subjects"), pytest.raises(lets.OracleError):
        lets.label_efficient_test(X.repeat(3, 0), never, ADAPTIVE)


def test_an_open_study_does_not_show_the_ends_of_its_latest_batch(tmp_path):
    study = lets.Study.create(tmp_path, X, lets.Sequential(200, batch=6))
    for part in (slice(None), slice(None), slice(5)):
        study.tell(rows := study.ask()[part], Z[rows])
    assert study.result().ends.tolist() == study.labels().dropna()["end"].tolist()
    assert abs(study.result().ends).tolist() == [0] * 6 + [1] * 6 + [0] * 5


def test_known_labels_from_elsewhere_draw_advice():
    with pytest.warns(UserWarning, match="known is for resuming.*earlier"):
        assert run(ADAPTIVE, X[:, 1:] - X[:, :1], known=dict(enumerate(Z[:50]))) == run(ADAPTIVE, X[:, 1:] - X[:, :1])


@pytest.mark.parametrize("design", [ADAPTIVE, lets.ThreeStage(40, classifier="kernel", permutations=199)], ids=repr)
def test_more_visits_in_one_group_are_no_difference(design):
    def draw(rng):
        groups = rng.integers(2, size=150)
        subjects = np.repeat(np.arange(150), 1 + 7 * groups - rng.integers(2, size=150) * groups)
        return rng.normal(size=(len(subjects), 6)), groups[subjects], {"subjects": subjects}

    assert_level_holds(draw, [design])


@given(counts=st.lists(st.integers(1, 30), min_size=2, max_size=150), stratified=st.booleans())
def test_subjects_that_are_compared_count_equally_many_rows(counts, stratified):
    subjects = np.repeat(np.arange(len(counts)), counts)
    units = find_units(RowMetadata(subjects), len(subjects), 0, stratified=stratified)
    counted = np.bincount(subjects, units.counted)
    assert units.counted[units.rows].all()
    assert (counted == pd.Series(counts).groupby(units.strata).transform("min")).all()
