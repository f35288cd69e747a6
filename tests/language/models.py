"""The real models that these tests use. A test that asks for one is skipped where it cannot be had."""

from functools import cache

import pytest

from tests.hub import on_the_hub

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
SIGLIP = "google/siglip-base-patch16-224"


@cache
def sentence_model():
    library = pytest.importorskip("sentence_transformers")
    return library.SentenceTransformer(on_the_hub(MINILM), device="cpu")


def siglip_name():
    pytest.importorskip("sentencepiece", reason="SigLIP's tokenizer needs sentencepiece, from the 'text' extra.")
    return on_the_hub(SIGLIP)
