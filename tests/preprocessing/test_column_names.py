"""A plain name stops the reading of a file, a resemblance draws one warning, and a measurement's name does neither."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lets_torch as lets

ROWS = 120
RNG = np.random.default_rng(0)
MEASUREMENTS = pd.DataFrame(RNG.normal(size=(ROWS, 3)).round(3), columns=["a", "b", "c"])
REPEATING = RNG.integers(1, 40, ROWS)


@pytest.fixture
def warnings_about(tmp_path):
    """Return the warnings that a study raises at its start, for a file with one more column."""

    def start(name, cells, **options):
        MEASUREMENTS.assign(**{name: cells}).to_csv(tmp_path / "pool.csv", index=False)
        with warnings.catch_warnings(record=True, action="always") as caught:
            lets.Study.create(tmp_path / "study", tmp_path / "pool.csv", lets.Adaptive(20), **options)
        return [str(each.message) for each in caught]

    return start


@pytest.mark.parametrize("name", ["PatientID", "patient_id", "Patient #", "respondent", "id_patient", "patid", "MRN"])
def test_a_subjects_name_stops_reading_until_it_is_given_as_subjects(name, warnings_about):
    with pytest.raises(ValueError, match=f'subjects="{name}"'):
        warnings_about(name, REPEATING)
    assert warnings_about(name, REPEATING, subjects=name) == []


@pytest.mark.parametrize("name", ["family", "visit_id", "Patient (key)", "donor %"])
def test_a_resemblance_only_draws_a_warning(name, warnings_about):
    (warning,) = warnings_about(name, REPEATING)
    assert warning.startswith(f"Column {name!r} repeats like a subject's id") and "subjects=" in warning


@pytest.mark.parametrize("name", ["patient_age", "lipid", "users"])
def test_a_measurement_draws_nothing(name, warnings_about):
    assert warnings_about(name, REPEATING) == []


@pytest.mark.parametrize(
    ("name", "cells", "options", "finding"),
    [
        ("group", REPEATING % 2, {}, "looks like the label"),
        ("d", RNG.permutation(ROWS), {}, "looks like a running number"),
        ("site_id", REPEATING % 4, {}, "looks like a site"),
        ("target", RNG.random(ROWS), {}, "is named like an id or a label"),
        ("site_id", REPEATING % 4, {"strata": np.arange(ROWS) % 2}, "is named like an id or a label"),
        ("id type", np.array(["passport", "card"])[REPEATING % 2], {"text": "one-hot"}, "is named like an id"),
    ],
)
def test_a_column_draws_one_warning_with_the_most_that_is_known(name, cells, options, finding, warnings_about):
    (warning,) = warnings_about(name, cells, **options)
    assert warning.startswith(f"Column {name!r} {finding}")
