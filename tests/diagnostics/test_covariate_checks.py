"""Columns that follow the covariates irregularly are left out, wherever covariates are taken."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import expit

import lets_torch as lets
from tests.levels import MOST_EXPECTED, expected_false_alarms
from tests.study.test_study import finish

DESIGN = lets.Adaptive(40, rounds=2, permutations=199)
BODY = ["height", "weight", "age"]
LEFT_OUT = "follows the covariates too irregularly"


def clinic(size=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal((1.7, 78, 60), (0.1, 14, 10), (size, 3)), columns=BODY)
    bmi = table["weight"] / table["height"] ** 2
    return table.assign(speech=rng.normal(size=size), obese=1.0 * (bmi > 28), retired=1.0 * (table["age"] > 65))


CLINIC = clinic()
LABELS = (np.random.default_rng(1).random(len(CLINIC)) < 0.1 + 0.8 * CLINIC["obese"]).to_numpy(int)


def warnings_before_a_label(features, **options):
    def never(rows):
        raise AssertionError("a label was bought")

    with warnings.catch_warnings(record=True) as caught, pytest.raises(lets.OracleError):
        warnings.simplefilter("always")
        lets.label_efficient_test(features, never, lets.Adaptive(10, rounds=1), **options)
    return [str(warning.message) for warning in caught if LEFT_OUT in str(warning.message)]


def test_a_cut_in_a_formula_is_named_and_a_smooth_formula_or_a_plain_threshold_is_not():
    table = CLINIC.assign(bmi=CLINIC["weight"] / CLINIC["height"] ** 2)
    (warning,) = warnings_before_a_label(table, covariates=BODY)
    assert warning.startswith("Column 'obese' ") and 'irregular="keep"' in warning
    assert not warnings_before_a_label(table, covariates=[*BODY, "obese"])


@pytest.mark.parametrize(("formula", "width"), [(np.max, 300), (np.ptp, 10)])
def test_a_formula_with_corners_is_found_among_many_columns(formula, width):
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(1000, 5))
    harmless = np.column_stack(
        [readings.mean(1), readings[:, 0] ** 2 + rng.normal(size=1000), rng.normal(size=(1000, width - 2))]
    )
    (warning,) = warnings_before_a_label(np.column_stack([harmless, formula(readings, axis=1)]), covariates=readings)
    assert warning.startswith(f"Column {width} ")


@pytest.mark.parametrize("kind", ["subjects", "strata", "copies"])
def test_rows_that_are_alike_for_a_known_reason_make_no_column_irregular(kind):
    rng = np.random.default_rng(0)
    groups = np.arange(600) // 5
    covariates = rng.normal(size=(120, 1))[groups]
    features = rng.normal(size=(120, 3))[groups]
    if kind == "copies":
        assert not warnings_before_a_label(features, covariates=covariates)
        return
    features += 0.3 * rng.normal(size=features.shape)
    assert not warnings_before_a_label(features, covariates=covariates, **{kind: groups})
    assert warnings_before_a_label(features, covariates=covariates)


@settings(max_examples=8)
@given(arrays(np.int8, st.tuples(st.integers(10, 60), st.just(3)), elements=st.integers(0, 3)))
def test_a_column_of_noise_stays_in_any_small_pool_with_ties(cells):
    noise = np.random.default_rng(0).normal(size=(len(cells), 2))
    assert not warnings_before_a_label(noise, covariates=cells)


@pytest.mark.filterwarnings(f"ignore:.*{LEFT_OUT}")
@pytest.mark.parametrize("role", ["feature", "hint"])
def test_a_column_that_is_left_out_has_no_part_in_the_scores(role):
    """The labels follow `obese` closely, so a model that sees it ranks by it."""
    hint = "obese" if role == "hint" else None
    correlations = {}
    for irregular in ("drop", "keep"):
        result = lets.label_efficient_test(
            CLINIC.drop(columns="retired"),
            LABELS.take,
            lets.Adaptive(120, rounds=2, permutations=199),
            covariates=BODY,
            hint=hint,
            irregular=irregular,
        )
        assert any("Column 'obese' follows" in note for note in result.notes) == (irregular == "drop")
        correlations[irregular] = abs(np.corrcoef(result.scores, CLINIC["obese"])[0, 1])
    assert correlations["drop"] < 0.15 < correlations["keep"]


@pytest.mark.slow
def test_leaving_the_column_out_cures_the_false_alarms():
    def draw(rng, **options):
        readings = rng.normal(size=(1000, 5))
        largest = readings.max(1)
        features = np.column_stack([largest, rng.normal(size=(1000, 3))])
        return features, expit(3 * (largest - largest.mean())), {"covariates": readings, **options}

    design = lets.Adaptive(200, rounds=3, permutations=199)
    assert expected_false_alarms(draw, design, 8) < MOST_EXPECTED
    assert expected_false_alarms(lambda rng: draw(rng, irregular="keep"), design, 4) > 2 * MOST_EXPECTED


@pytest.mark.parametrize("classifier", ["kernel", "logistic"])
def test_a_study_with_no_column_left_warns_and_runs(classifier):
    design = lets.Adaptive(40, rounds=2, classifier=classifier, confirm=20)
    with pytest.warns(UserWarning, match="No column remains, so no difference can be found"):
        result = lets.label_efficient_test(CLINIC[[*BODY, "obese"]], LABELS.take, design, covariates=BODY)
    assert result.labels_used >= 40 and np.ptp(result.scores) == 0


@pytest.mark.filterwarnings(f"ignore:.*{LEFT_OUT}")
@pytest.mark.parametrize("irregular", ["drop", "keep"])
def test_a_stored_study_keeps_the_columns_that_it_began_with(irregular, command, monkeypatch):
    CLINIC.round(3).to_csv("clinic.csv", index=False)
    expected = lets.label_efficient_test("clinic.csv", LABELS.take, DESIGN, covariates=BODY, irregular=irregular)
    output = command(
        "start study --features clinic.csv --budget 40 --rounds 2 --permutations 199 --covariates height,weight,age "
        f"--irregular {irregular}"
    )
    assert ("--irregular keep" in " ".join((output.out + output.err).split())) == (irregular == "drop")
    # A later release may judge the columns differently.
    monkeypatch.setattr("lets_torch.designs.prepared_pool.irregular_columns", lambda *_: np.array([0]))
    result = finish(lets.Study.open("study"), LABELS)
    np.testing.assert_array_equal(result.queried, expected.queried)


@pytest.mark.slow
def test_a_plan_leaves_out_what_the_study_would():
    options = {
        "features": CLINIC[[*BODY, "obese"]],
        "effect_size": 3,
        "covariates": BODY,
        "budgets": [80],
        "trials": 10,
    }
    design = lets.Adaptive(80, rounds=2, permutations=199)
    with pytest.warns(UserWarning, match=f"Column 'obese' {LEFT_OUT}"):
        without = lets.plan(design, **options)
    keeping = lets.plan(design, irregular="keep", **options)
    assert without.table["power"].item() <= 0.3 and keeping.table["power"].item() >= 0.7


def test_the_option_takes_only_its_two_values():
    with pytest.raises(ValueError, match=r"irregular must be.*keep"):
        lets.label_efficient_test(CLINIC, LABELS.take, DESIGN, covariates=BODY, irregular=True)
