"""Texts as features: with no model, and against sentence-transformers' own output."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.feature_extraction.text import TfidfVectorizer

import lets_torch as lets
from lets_torch.language.texts import words_of
from lets_torch.language.word_counts import frequent_words
from tests.language.models import MINILM, sentence_model

pytestmark = pytest.mark.filterwarnings("error::lets_torch.notes.DiagnosticWarning")
TEXTS = ["My dog barks.", "007", "The bus is late.", "", "My dog barks.", "7"]


def essays(topics, rng):
    """Each text has twenty words of 300 common ones, and four of its topic's ten."""
    common = rng.integers(300, size=(len(topics), 20))
    own = 1000 + 10 * topics[:, None] + rng.integers(10, size=(len(topics), 4))
    return [" ".join(f"w{word}" for word in row) for row in np.hstack([common, own])]


def test_few_texts_keep_the_cosines_of_their_tf_idf():
    texts = essays(np.arange(30) % 2, np.random.default_rng(0))
    weights = TfidfVectorizer(sublinear_tf=True).fit_transform(texts).toarray()
    features = lets.text_features(texts)
    assert features.dtype == np.float32
    np.testing.assert_allclose(features @ features.T, weights @ weights.T, atol=1e-5)


def test_a_study_finds_a_topic_and_records_the_features():
    rng = np.random.default_rng(0)
    topics = rng.integers(2, size=400)
    features = lets.text_features(essays(topics, rng))
    result = lets.label_efficient_test(features, lambda rows: topics[rows], lets.Adaptive(30))
    assert features.shape == (400, 100)
    assert result.reject
    assert any("TF-IDF" in note for note in result.notes)


def test_the_order_of_the_rows_changes_no_digit():
    rng = np.random.default_rng(0)
    texts = np.array(essays(np.arange(150) % 3, rng))
    order = rng.permutation(150)
    assert (lets.text_features(texts)[order] == lets.text_features(texts[order])).all()


@pytest.mark.parametrize(
    "texts",
    [
        ["My dog barks.", "007", "The bus is late.", None, b"My dog barks.", 7.0],
        pd.Series([text or None for text in TEXTS], index=list("fedcba"), dtype="string"),
        pd.Series([text or np.nan for text in TEXTS], dtype="category"),
        pd.DataFrame({"answer": [text or pd.NA for text in TEXTS]}),
        pl.DataFrame({"answer": [text or None for text in TEXTS]}),
        pl.Series(TEXTS),
        pa.array(TEXTS),
        np.array(TEXTS),
        {"answer": TEXTS},
    ],
    ids=lambda texts: type(texts).__name__,
)
def test_every_container_gives_the_features_of_a_list(texts):
    features = lets.text_features(texts)
    assert (features == lets.text_features(TEXTS)).all()
    assert features[1] @ features[5] == pytest.approx(0, abs=1e-6)
    assert "1 of 6 texts missing or empty" in features.origin


def test_several_columns_stand_side_by_side():
    other = list("abcabc")
    calls = []
    both = lets.text_features(pd.DataFrame({"q": TEXTS, "a": other}), progress=lambda *done: calls.append(done))
    parts = [lets.text_features(TEXTS), lets.text_features(other)]
    assert (both == np.hstack(parts)).all()
    assert (both == lets.text_features(list(zip(TEXTS, other, strict=True)))).all()
    assert both.views == (parts[0].shape[1], 3)
    assert calls == [(5, 8), (8, 8)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Größe, ÉTÉ_2", ["größe", "été", "2"]),
        ("e\u0301te\u0301", ["été"]),
        ("हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        ("我爱GPU猫。", ["我爱", "gpu", "猫"]),
        ("今日は雨", ["今日", "日は", "は雨"]),
        ("Привет👍!", ["привет", "👍"]),
    ],
)
def test_words_in_any_script(text, words):
    assert words_of(text) == words


@given(st.lists(st.text(st.characters(), max_size=30) | st.none() | st.floats(), max_size=8))
def test_any_texts_give_finite_rows(texts):
    features = lets.text_features([*texts, "word"])
    assert len(features) == len(texts) + 1
    assert np.isfinite(features).all()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ("answers.csv", "must be a list of texts"),
        ([], "at least one row"),
        ([None, " "], "Every text is missing"),
        ({"q": ["a", "b"], "a": ["", None]}, "in column 'a'"),
        (["?", "..."], "no words"),
    ],
)
def test_what_holds_no_texts_is_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        lets.text_features(texts)


def test_frequent_words_leave_out_fillers_numbers_and_rare_words():
    questions = ["The Price is 12 x"] * 6 + ["rare"] + [""] * 13
    answers = ["always"] * 15 + ["always sky"] * 5
    words = frequent_words([questions, answers])
    assert words.to_dict("list") == {"price": [True] * 6 + [False] * 14, "sky": [False] * 15 + [True] * 5}


@pytest.mark.slow
def test_a_named_model_gives_the_librarys_own_rows_in_silence(capfd):
    model = sentence_model()
    # With its two special tokens, the first fills the limit of 256 exactly.
    texts = [*TEXTS, "dog " * 254, "dog " * 255]
    capfd.readouterr()
    state = torch.get_rng_state()
    features = lets.text_features(texts, MINILM)
    assert capfd.readouterr() == ("", "")
    assert torch.get_rng_state().equal(state)
    np.testing.assert_allclose(features, model.encode(texts), atol=1e-5)
    assert (features[0] == features[4]).all()
    assert features.origin.startswith(f"{MINILM} (revision ")
    assert "1 of 8 texts cut short at 256 tokens" in features.origin


@pytest.mark.slow
def test_a_loaded_model_and_its_folder_agree_and_it_is_left_as_it_was(tmp_path):
    model = sentence_model()
    model.save(str(tmp_path), create_model_card=False)
    model.train()
    texts = [*map(str, range(270)), "half an emoji \ud83d"]
    features = lets.text_features(texts, model)
    assert all(module.training for module in model.modules())
    np.testing.assert_allclose(features[[5, 269]], model.encode(["5", "269"]), atol=1e-5)
    np.testing.assert_allclose(features[-3:], lets.text_features(texts[-3:], tmp_path), atol=1e-5)


@pytest.mark.slow
def test_a_script_that_the_model_does_not_know_is_warned_of():
    with pytest.warns(UserWarning, match="2 of 3 texts are unknown"):
        lets.text_features(["สวัสดีครับ", "ሰላም ዓለም", "hello"], sentence_model())


def test_a_model_that_needs_its_own_code_is_refused(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "novel", "auto_map": {"AutoModel": "own.Model"}}))
    with pytest.raises(ValueError, match="never run"):
        lets.text_features(TEXTS, tmp_path)
