"""Whatever form the two groups come in, `two_sample_test` gives the answer that their numbers give."""

import doctest

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import lets_torch as lets
from benchmarks.problems import Visits
from lets_torch import two_sample
from lets_torch.notes import Note
from lets_torch.preprocessing.features import Features
from lets_torch.vision.model_choice import ImageEncoder
from tests.test_docs import follow

OPTIONS = {"test": "energy", "permutations": 99, "seed": 0}


@pytest.fixture
def clinic():
    rng, people = np.random.default_rng(0), np.arange(60) // 2
    table = pd.DataFrame({"a": rng.normal(size=60), "b": 50 * rng.normal(size=60)})
    return table.assign(person=[f"p{person}" for person in people], site=np.where(people % 3, "north", "south"))


def saved(table, folder):
    table.to_csv(path := folder / f"{len(table)}.csv", index=False)
    return path


FORMS = {
    "pandas": lambda table, _: table.astype({"site": "category"}),
    "polars": lambda table, _: pl.DataFrame(table.to_dict("list")),
    "arrow": lambda table, _: pa.table(table.to_dict("list")),
    "path": saved,
}


@pytest.mark.parametrize("form", FORMS)
def test_tables_name_their_subjects_and_strata(clinic, form, tmp_path):
    x, y = FORMS[form](clinic[:26], tmp_path), FORMS[form](clinic[26:].iloc[:, ::-1], tmp_path)
    result = lets.two_sample_test(x, y, subjects="person", strata="site", **OPTIONS)
    values = clinic[["a", "b"]].to_numpy()
    expected = lets.two_sample_test(values[:26], values[26:], subjects=clinic.person, strata=clinic.site, **OPTIONS)
    assert (result.statistic, result.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert result.method.endswith("of whole subjects within strata")


def test_gaps_and_text_are_settled_by_keywords_and_noted(clinic):
    holed = clinic.copy()
    holed.loc[3, "a"], holed.loc[40, "person"] = np.nan, None
    options = {"subjects": "person", "text": "one-hot", **OPTIONS}
    result = lets.two_sample_test(holed[:26], holed[26:], missing="drop-rows", **options)
    assert result == lets.two_sample_test(clinic[:26].drop(3), clinic[26:].drop(40), **options)
    assert result.sizes == (25, 33) and any("2 rows dropped" in note for note in result.notes)
    with pytest.raises(ValueError, match="No row of x is left"):
        lets.two_sample_test([np.nan], [1.0, 2.0], missing="drop-rows")


def test_shapes_must_agree_where_they_could_mislead():
    images = np.random.default_rng(0).random((60, 8, 8, 3))
    with pytest.raises(ValueError, match=r"\(30, 8, 8, 3\) and \(30, 3, 8, 8\)"):
        lets.two_sample_test(images[:30], images[30:].transpose(0, 3, 1, 2))
    grey, column = images[..., 0], images[:, 0, 0, 0]
    flat = lets.two_sample_test(grey[:30].reshape(30, 64), grey[30:], **OPTIONS)
    assert flat == lets.two_sample_test(grey[:30], grey[30:], **OPTIONS)
    expected = lets.two_sample_test(column[:30], column[30:], **OPTIONS)
    for x, y in [
        (column[:30], column[30:, None]),
        (torch.tensor(column[:30], requires_grad=True), column[30:].tolist()),
        (pd.Series(column[:30], name="before"), pd.Series(column[30:], name="after")),
        (pd.DataFrame({"a": column[:30]}), column[30:]),
    ]:
        assert lets.two_sample_test(x, y, **OPTIONS) == expected


def test_the_names_of_distances_do_not_reorder_them():
    points = np.random.default_rng(0).normal(size=8)
    matrix = pd.DataFrame(abs(points[:, None] - points))
    result = lets.two_sample_test(
        matrix[:4], matrix[4:].rename(columns=lambda c: 7 - c), metric="precomputed", **OPTIONS
    )
    assert result.statistic == pytest.approx(lets.two_sample_test(points[:4], points[4:], **OPTIONS).statistic)


def test_a_folder_and_a_loader_are_encoded_together(tmp_path, monkeypatch):
    calls = []

    def brightness(encoder, sources):
        calls.append((sources, encoder.seed))
        return Features(np.arange(12.0)[:, None] ** 2, groups=np.arange(12) // 6, notes=[Note("Encoded.")])

    monkeypatch.setattr(ImageEncoder, "__call__", brightness)
    Image.new("L", (8, 8)).save(tmp_path / "a.png")
    loader = DataLoader(TensorDataset(torch.zeros(6, 1, 8, 8)))
    result = lets.two_sample_test(tmp_path, loader, **OPTIONS)
    (((folder, second), seed),) = calls
    assert (folder.path, second, seed) == (tmp_path, loader, 0) and result.reject and result.notes == ("Encoded.",)


def test_a_rejection_that_visits_may_explain_comes_with_a_warning():
    points, labels, _ = Visits(subjects=60)(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="subjects="):
        assert lets.two_sample_test(points[labels == 0], points[labels == 1], permutations=99, seed=0).reject


def test_the_manual(command):
    assert follow("docs/all-labels.md", command)["result"].method.endswith("of whole subjects within strata")


def test_the_example_in_the_docstring():
    failed, attempted = doctest.testmod(two_sample)
    assert attempted and not failed
