"""Phrases as scores, against each library's own similarity."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from sklearn.datasets import load_sample_image

import lets_torch as lets
from lets_torch.language.phrases import read_phrases
from lets_torch.language.pretrained import check_text_side
from lets_torch.preprocessing.views import with_views
from tests.language.models import sentence_model, siglip_name

pytestmark = pytest.mark.filterwarnings("error::lets_torch.notes.DiagnosticWarning")
TEXTS = ["My dog barks.", "The bus is late."]


@pytest.mark.parametrize("phrase", ["cats vs dogs", "not a cat", "x-ray - chest", "and/or", "a -> b", "a, b | c", "7"])
def test_an_ordinary_phrase_has_no_opposite(phrase):
    assert read_phrases(phrase) == {phrase: [phrase]}


@pytest.mark.parametrize("phrases", [[], "", [" "], "a <->", "<-> b", "a <-> b <-> c", "a <-> a", [("a", "b")], None])
def test_a_malformed_phrase_is_refused_before_the_model_is_looked_for(phrases):
    with pytest.raises(ValueError, match="phrase"):
        lets.phrase_scores(np.ones((2, 3)), phrases, "no such model")


@pytest.mark.parametrize(
    "config", [{"model_type": "dinov2"}, {"model_type": "whisper"}, {"architecture": "resnet18"}], ids=str
)
def test_a_configuration_alone_shows_that_there_is_no_text_side(config, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match=f"{tmp_path.name} has no text side"):
        check_text_side(tmp_path)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("resnet50", "'resnet50' .* no text side"),
        (torch.nn.Flatten(), "a Flatten has no text side"),
        (None, "Name it with model="),
    ],
)
def test_other_models_without_a_text_side_are_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        check_text_side(model)


def test_a_saved_clip_needs_its_tokenizer_and_then_gives_its_own_cosines(tmp_path):
    tower = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    text = tower | {"vocab_size": 6, "bos_token_id": 0, "eos_token_id": 1, "max_position_embeddings": 8}
    config = transformers.CLIPConfig(text_config=text, vision_config=tower | {"image_size": 32}, projection_dim=8)
    model = transformers.CLIPModel(config).eval()
    model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="no tokenizer"):
        check_text_side(tmp_path)

    tokens = ["<|startoftext|>", "<|endoftext|>", "a</w>", "b</w>", "c</w>", "d</w>"]
    tokenizer = transformers.CLIPTokenizer({token: number for number, token in enumerate(tokens)}, [])
    tokenizer.save_pretrained(tmp_path)
    phrases = ["a", "b c d"]
    with torch.no_grad():
        own = model(pixel_values=torch.rand(3, 3, 32, 32), **tokenizer(phrases, padding=True, return_tensors="pt"))
    scores = lets.phrase_scores(5 * own.image_embeds, phrases, tmp_path)
    np.testing.assert_allclose(scores, own.image_embeds @ own.text_embeds.T, atol=1e-5)
    with pytest.warns(UserWarning, match="reads only part of 'a a a a a a a'"):
        lets.phrase_scores(own.image_embeds, "a a a a a a a", tmp_path)


@pytest.mark.slow
def test_scores_of_texts_are_the_librarys_similarities():
    model = sentence_model()
    own = model.similarity(model.encode(TEXTS), model.encode(["a vehicle", "an animal"])).numpy()
    embeddings = pd.DataFrame(lets.text_features(TEXTS, model), index=["x", "y"])
    scores = lets.phrase_scores(embeddings, ["a vehicle", "a vehicle <-> an animal"], model)
    expected = {"a vehicle": own[:, 0], "a vehicle <-> an animal": own[:, 0] - own[:, 1]}
    pd.testing.assert_frame_equal(scores, pd.DataFrame(expected, ["x", "y"], dtype=float), atol=1e-5)
    assert (scores["a vehicle <-> an animal"] > 0).tolist() == [False, True]

    both = lets.text_features({"question": TEXTS, "answer": TEXTS[:1] * 2}, model)
    np.testing.assert_allclose(lets.phrase_scores(both, "a vehicle", model), (own[:, :1] + own[0, 0]) / 2, atol=1e-5)


@pytest.mark.slow
def test_embeddings_of_another_model_are_noticed():
    model = sentence_model()
    with pytest.raises(ValueError, match=r"768 columns, and .* gives 384"):
        lets.phrase_scores(np.ones((2, 768)), "a dog", model)
    with pytest.warns(UserWarning, match="came from other/model"):
        lets.phrase_scores(with_views(np.ones((2, 384)), (), "other/model"), "a dog", model)


@pytest.mark.slow
def test_siglip_by_name_tells_a_flower_from_a_temple():
    name = siglip_name()
    images = np.stack([load_sample_image("china.jpg"), load_sample_image("flower.jpg")])
    phrases = ["a photo of a temple", "a photo of a flower"]
    check_text_side(name)
    scores = lets.phrase_scores(lets.embed(images, name), phrases, name)
    assert scores.idxmax(axis=1).tolist() == phrases

    processor = transformers.AutoProcessor.from_pretrained(name)
    inputs = processor(text=phrases, images=list(images), padding="max_length", return_tensors="pt")
    with torch.no_grad():
        own = transformers.AutoModel.from_pretrained(name)(**inputs)
    np.testing.assert_allclose(scores, own.image_embeds @ own.text_embeds.T, atol=2e-3)
