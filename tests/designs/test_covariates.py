"""Pairs that are matched on covariates. `benchmarks/covariates.py` has the long simulations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import binomtest
from sklearn.linear_model import LogisticRegression, Ridge

import lets_torch as lets
from lets_torch.hyperparameters import DEFAULTS
from lets_torch.models.baseline import RidgeSmoother, baseline_risks
from lets_torch.planning.trials import Trials, sample_batches
from lets_torch.preprocessing.covariate_basis import covariate_basis
from tests.designs.test_row_metadata import never, run
from tests.levels import MOST_EXPECTED, assert_level_holds, expected_false_alarms, rejections
from tests.references import fewest_rejections
from tests.study.test_study import finish, with_skips

# The clinic's formula is in these pools on purpose.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Column 3 follows the covariates")]
ADAPTIVE = lets.Adaptive(80, rounds=3, permutations=199)
SEQUENTIAL = lets.Sequential(80, batch=20)
LARGE = lets.Adaptive(200, rounds=3, permutations=199)


def clinic(rng, slope=0.0, size=500):
    """Three covariates set the log-odds, with a curve. The last feature is a formula of them, and all others follow."""
    known = rng.normal(size=(size, 3))
    baseline = known.sum(1) + 0.5 * (known[:, 0] ** 2 - 1)
    own = rng.normal(size=(size, 3))
    features = np.column_stack([own + baseline[:, None] / 2, np.exp(known[:, 0] / 2) / (2 + np.tanh(known[:, 1]))])
    return features, baseline + slope * own[:, 0], {"covariates": known}


def checked_clinic(rng, **options):
    """Without the formula, as the check for irregular columns leaves it. That check is too slow to repeat so often."""
    features, log_odds, metadata = clinic(rng, **options)
    return features[:, :3], log_odds, metadata | {"irregular": "keep"}


def labelled(rng, outcome="binary", **options):
    features, log_odds, metadata = clinic(rng, **options)
    reading = log_odds + rng.logistic(size=len(features))
    return features, np.exp(reading / 2) if outcome == "numeric" else (reading > 0).astype(int), metadata


X, Z, METADATA = labelled(np.random.default_rng(0), slope=2.0)
KNOWN = METADATA["covariates"]


@pytest.mark.parametrize(
    "design", [ADAPTIVE, SEQUENTIAL, lets.Adaptive(80, rounds=3, permutations=199, outcome="numeric")], ids=repr
)
def test_only_what_the_features_add_is_found(design):
    features, log_odds, metadata = checked_clinic(np.random.default_rng(0))

    def relabelled(rng):
        reading = log_odds + rng.logistic(size=len(log_odds))
        return features, np.exp(reading / 2) if design.outcome == "numeric" else reading > 0, metadata

    assert_level_holds(relabelled, [design])
    assert rejections(lambda rng: labelled(rng, design.outcome, slope=2.5), [design], 10)[0] >= fewest_rejections(
        10, 0.9
    )


@pytest.mark.parametrize("extra", ["nothing", "hint", "strata", "threshold"])
def test_under_the_null_the_two_ends_have_the_same_true_risk(extra):
    """The gap is what would cause false alarms. The standard error of a gap in the labels is about 0.07 here."""
    gaps = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        features, log_odds, metadata = clinic(rng, size=1000)
        if extra == "threshold":
            is_retired = metadata["covariates"][:, 0] > 0.3
            features[:, 1] += 5 * is_retired
            log_odds += 4 * is_retired - 2
        metadata |= {"hint": {"hint": log_odds}, "strata": {"strata": rng.integers(3, size=1000)}}.get(extra, {})
        labels = (rng.random(1000) < expit(log_odds)).astype(int)
        result = run(lets.Adaptive(200, rounds=3, permutations=99), features, labels, **metadata)
        risks = expit(log_odds[result.queried] * (1 if result.high_label == 1 else -1))
        gaps.append(risks[result.ends > 0].mean() - risks[result.ends < 0].mean())
    assert abs(np.mean(gaps)) < 0.02


def test_a_risk_that_the_covariates_miss_shows_in_the_expected_false_alarms():
    """The check of the other tests notices an effect that doubles their rate."""

    def draw(rng):
        features, log_odds, metadata = checked_clinic(rng, slope=0.3)
        return features, expit(log_odds), metadata

    def with_labels(rng):
        features, chances, metadata = draw(rng)
        return features, rng.random(len(chances)) < chances, metadata

    expected = expected_false_alarms(draw, ADAPTIVE, 40)
    assert expected > MOST_EXPECTED
    assert expected == pytest.approx(rejections(with_labels, [ADAPTIVE], 100)[0] / 100, abs=0.1)


def test_in_one_round_the_test_is_the_sign_test_on_pairs():
    design = lets.Adaptive(60, rounds=1, permutations=49_999)
    trials = Trials(next(sample_batches([((X, Z, METADATA), 0)])), 0)
    (result,) = trials.results(design)
    history = trials.ledgers(design)[0].history()
    high, low = history.labels[history.weights != 0].reshape(-1, 2).T
    expected = binomtest((high > low).sum(), (high != low).sum(), alternative="greater").pvalue
    assert result.pvalue == pytest.approx(expected, abs=4 * (expected / 49_999) ** 0.5 + 1e-4)


def test_the_baseline_is_a_ridge_logistic_regression():
    basis = (KNOWN / 2).astype(np.float32)
    positions = np.arange(150)
    terms = np.column_stack([basis, np.ones(len(basis))])
    reference = LogisticRegression(C=4, fit_intercept=False, tol=1e-8).fit(terms[positions], Z[positions])
    found = baseline_risks(basis, positions, Z[positions], amplitude=2)
    np.testing.assert_allclose(found, reference.predict_proba(terms)[:, 1], atol=2e-3)


@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_the_smoother_is_the_ridge_regression_with_the_best_cross_validation_score(noise):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(100, 30)) * 0.8 ** np.arange(30)
    values = basis.sum(1) + noise * rng.normal(size=100)
    basis = basis - basis.mean(0)
    values = values - values.mean()
    scores = {}
    for ridge in np.logspace(-7, 3, 21):
        hat = Ridge(ridge).fit(basis, np.eye(100)).predict(basis)
        scores[np.square(values - hat @ values).sum() / (100 - hat.trace()) ** 2] = values - hat @ values
    np.testing.assert_allclose(
        RidgeSmoother(basis.astype(np.float32), np.inf).residuals(values), scores[min(scores)], atol=0.02 * noise + 2e-3
    )


def test_the_smoother_takes_out_all_of_a_clear_cycle():
    """Its function has little variance, so the best ridge alone would leave much of it."""
    frequencies = np.arange(1, 101)
    basis = np.cos(np.pi * (np.arange(2000)[:, None] + 0.5) / 2000 * frequencies) / frequencies
    cycle = 60 * basis[:, 59]
    values = 0.3 * cycle + np.random.default_rng(0).normal(size=2000)
    smoothers = [RidgeSmoother(basis.astype(np.float32), evidence) for evidence in (DEFAULTS.clear_evidence, np.inf)]
    left, by_ridge = (abs(each.residuals(values - values.mean()) @ cycle / (cycle @ cycle)) for each in smoothers)
    assert left < 0.003 < by_ridge / 5


@pytest.mark.parametrize("kind", ["codes", "seasons"])
def test_a_covariate_with_many_ups_and_downs_is_no_finding(kind):
    def draw(rng):
        known = rng.integers(30, size=1500) if kind == "codes" else rng.uniform(0, 6, 1500)
        effect = rng.normal(size=30)[known] if kind == "codes" else np.sin(2 * np.pi * known)
        features = np.column_stack([effect + 0.5 * rng.normal(size=1500), rng.normal(size=1500)])
        return features, expit(2 * effect), {"covariates": known}

    # Seasons give about 0.065, which twenty pools cannot tell from the bound.
    trials = 100 if kind == "seasons" else 20
    assert expected_false_alarms(draw, LARGE, trials) < MOST_EXPECTED


def test_a_product_of_many_covariates_is_no_finding():
    def draw(rng):
        known = rng.normal(size=(1500, 8))
        log_odds = 0.6 * known.sum(1) + known[:, 0] * known[:, 1]
        return (
            np.column_stack([log_odds, rng.normal(size=1500)]),
            expit(log_odds),
            {"covariates": known},
        )

    assert expected_false_alarms(draw, LARGE) < MOST_EXPECTED


@pytest.mark.parametrize("jump", [0, 3])
def test_a_step_joins_the_basis_just_if_a_feature_has_one(jump):
    is_retired = KNOWN[:, 1] > 0.5
    basis = covariate_basis(KNOWN, np.arange(500), X + jump * is_retired[:, None] * [0, 0, 0, 1], DEFAULTS)
    assert (np.ptp(basis.values[:, 0] - is_retired) < 1e-6) == bool(jump)


@pytest.mark.parametrize("design", [lets.Adaptive(20, rounds=2), lets.Sequential(20, batch=6)], ids=repr)
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=12)
@example(cells=[(0, 0, False)] * 19 + [(0, 0, True)] * 2 + [(1, 0, False)] * 2 + [(2, 0, False)])
@given(cells=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.booleans()), min_size=24, max_size=60))
def test_ties_constants_and_skips_leave_a_whole_study(design, cells):
    strata, ages, lost = map(np.array, zip(*cells, strict=True))
    known = np.column_stack([ages, np.ones(len(ages))])
    result = with_skips(design, X[: len(ages)], Z, lost, strata=strata, covariates=known)
    assert 0 < result.pvalue <= 1 and len(set(result.queried)) == result.labels_used <= 20


def test_a_replacement_is_like_the_row_that_was_skipped(tmp_path):
    study = lets.Study.create(tmp_path, X, ADAPTIVE, covariates=KNOWN[:, 0])
    study.tell(first := study.ask(), Z[first])
    for skipped in study.ask()[:4]:
        before = study.ask()
        study.skip([skipped])
        (new,) = np.setdiff1d(study.ask(), before)
        assert (abs(KNOWN[:, 0] - KNOWN[skipped, 0]) < abs(KNOWN[new, 0] - KNOWN[skipped, 0])).mean() < 0.03


def test_a_confirmed_column_adds_to_the_covariates():
    features, labels, metadata = labelled(np.random.default_rng(1), slope=4.0, size=1000)
    result = run(lets.Adaptive(80, rounds=3, confirm=120, permutations=999), features, labels, **metadata)
    assert result.columns["confirmed"].sum() == 1 and result.columns["pvalue"].min() < 0.01


def test_earlier_labels_and_repeated_visits_keep_the_power():
    subjects = np.repeat(np.arange(500), np.arange(500) % 3 + 1)
    earlier = {row: Z[subjects[row]] for row in range(0, 240, 6)}
    result = run(ADAPTIVE, X[subjects], Z[subjects], covariates=KNOWN[subjects], subjects=subjects, earlier=earlier)
    assert result.pvalue <= 0.01 and not set(subjects[result.queried]) & set(subjects[list(earlier)])


@pytest.mark.parametrize("sites", [2, 50])
def test_covariates_that_act_differently_in_each_stratum_are_no_finding(sites):
    def draw(rng):
        known = rng.normal(size=(1000, 2))
        strata = np.arange(1000) % sites
        log_odds = 3 * known[:, 0] * (-1) ** strata + known[:, 1]
        features = np.column_stack([log_odds, rng.normal(size=1000)])
        return features, expit(log_odds), {"covariates": known, "strata": strata}

    assert expected_false_alarms(draw, LARGE) < MOST_EXPECTED


def changing_visits(rng, slope=0.0):
    """The label and the first feature follow the square of a covariate, which is new at each of four visits."""
    known, own = rng.normal(size=(2, 2000, 1))
    features = np.hstack([known**2 + 0.3 * rng.normal(size=(2000, 1)), own])
    labels = (2 * (known**2 - 1) + slope * own + rng.logistic(size=(2000, 1)) > 0).astype(int)[:, 0]
    return features, labels, {"covariates": known, "subjects": np.arange(2000) // 4}


def test_covariates_that_change_between_visits_are_no_finding():
    def draw(rng):
        features, _, metadata = changing_visits(rng)
        return features, expit(2 * (metadata["covariates"][:, 0] ** 2 - 1)), metadata

    assert expected_false_alarms(draw, LARGE) < MOST_EXPECTED
    assert rejections(lambda rng: changing_visits(rng, 2.0), [LARGE], 5)[0] >= fewest_rejections(5, 0.99)


def test_a_study_says_that_changing_covariates_leave_one_row_a_subject(tmp_path):
    features, labels, metadata = changing_visits(np.random.default_rng(0))
    study = lets.Study.create(tmp_path / "study", features, ADAPTIVE, **metadata)
    notes = " ".join(finish(study, labels).notes)
    assert "covariates change between a subject's rows" in notes and "other 1,500 rows play no part" in notes
    study.report(tmp_path / "report.html")
    assert "chosen by one random row of theirs" in (tmp_path / "report.html").read_text()


def test_categories_count_as_their_indicators_and_the_report_names_them(command):
    smoking = np.array(["current", "former", "never"])[np.digitize(KNOWN[:, 1], [-0.5, 0.5])]
    table = pd.DataFrame(X, columns=list("abcd")).assign(age=KNOWN[:, 0], smoking=smoking)
    table.to_csv("clinic.csv", index=False)
    result = run(ADAPTIVE, "clinic.csv", Z, covariates=["age", "smoking"])
    command("start study --features clinic.csv --budget 80 --rounds 3 --permutations 199 --covariates age,smoking")
    assert finish(lets.Study.open("study"), Z) == result and result.adjusted_for == ("age", "smoking")
    coded = np.column_stack([KNOWN[:, 0], pd.get_dummies(smoking)]).astype(float)
    np.testing.assert_array_equal(run(ADAPTIVE, table[list("abcd")], Z, covariates=coded).queried, result.queried)
    command("report study")
    assert "what the features add to age and smoking" in Path("report.html").read_text()


def test_the_basis_grows_no_further_with_very_many_covariates():
    """Its principal components take the cube of the number of functions, which would be 2,000 here."""
    covariates = np.random.default_rng(0).normal(size=(1500, 60))
    basis = covariate_basis(covariates, np.arange(1500), np.zeros((1500, 1)), DEFAULTS)
    assert basis.values.shape[1] <= 60 + 1024 + 256


def test_too_many_covariates_draw_a_warning_before_the_first_label():
    with pytest.warns(UserWarning, match="too few rows"), pytest.raises(lets.OracleError):
        lets.label_efficient_test(X, never, ADAPTIVE, covariates=np.random.default_rng(0).normal(size=(500, 51)))
