"""Phrases as scores: how near each image or text lies to some words, in the space of a model that embeds both."""

from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.nn import functional

from ..arrays import as_rows, chunks, to_tensor
from ..devices import CPU, Device, resolve_device
from ..notes import warn
from ..options import listing
from ..preprocessing.alignment import index_of
from ..preprocessing.views import origin_of, views_of
from .pretrained import Model, text_model
from .text_model import TextModel

OPPOSITE = "<->"
"""It stands between a phrase and its opposite. Ordinary phrases hold "vs", "not", "-" and "/", but not this."""


def phrase_scores(
    embeddings: Any, phrases: str | Iterable[str], model: Model, *, device: Device = None
) -> pd.DataFrame:
    """Score each image or text by how well each phrase fits it.

    Parameters
    ----------
    embeddings : array, tensor or frame (n, d)
        What `embed` or `text_features` gave with the same model.
    phrases : str or list of str
        A phrase may name its opposite, as in "a vehicle <-> an animal".
    model : str, path or torch.nn.Module
        A model that embeds words too: one like SigLIP or CLIP for images, or one of sentence-transformers for texts.
    device : str or torch.device, optional
        Where the model runs. By default that of `embeddings` if it is a tensor, else CUDA if there is one.

    Returns
    -------
    pandas.DataFrame
        A row for each embedding and a column for each phrase. A value is the cosine similarity of the two, minus the
        similarity to the phrase's opposite if it has one. With several columns of texts, it is the mean over them. The
        frame can be passed as a `hint`.

    Examples
    --------
    >>> import lets_torch as lets
    >>> model = "sentence-transformers/all-MiniLM-L6-v2"
    >>> embeddings = lets.text_features(["My dog barks.", "The bus is late."], model)  # doctest: +SKIP
    >>> scores = lets.phrase_scores(embeddings, "a vehicle <-> an animal", model)  # doctest: +SKIP
    >>> (scores["a vehicle <-> an animal"] > 0).tolist()  # doctest: +SKIP
    [False, True]
    """
    sides = read_phrases(phrases)
    as_rows(embeddings, "embeddings")
    scorer = PhraseScorer(sides, text_model(model), resolve_device(device, embeddings))
    return pd.DataFrame(scorer.scores(embeddings), index_of(embeddings), scorer.phrases)


class PhraseScorer:
    """Phrases, as `read_phrases` gives their `sides`, in the space of a model. It does not keep the model."""

    def __init__(self, sides: dict[str, list[str]], model: TextModel, device: torch.device) -> None:
        self.phrases = list(sides)
        self._directions = _directions(sides, model, device)
        self._name = model.name
        self._source = model.source

    def scores(self, embeddings: Any) -> np.ndarray:
        """Return the float64 scores (n, phrases) of the model's own `embeddings`."""
        rows = as_rows(embeddings, "embeddings")
        width = self._directions.shape[1]
        self._check_made_by(embeddings, rows.shape[1], width)
        scores = np.empty((len(rows), len(self.phrases)))
        for part in chunks(*rows.shape):
            by_column = to_tensor(rows[part], CPU).double().unflatten(1, (-1, width))
            scores[part] = (functional.normalize(by_column, dim=2).mean(1) @ self._directions.T).numpy()
        return scores

    def _check_made_by(self, embeddings: Any, given_width: int, width: int) -> None:
        """Refuse embeddings of another width than the model's, and warn of those that name another model."""
        widths = set(views_of(embeddings)) or {given_width}
        if widths != {width}:
            raise ValueError(
                f"The embeddings have {given_width} columns, and {self._name} gives {width}. Make them with `embed` or "
                "`text_features` and this model. Those of `image_features` will not do."
            )
        origin = origin_of(embeddings)
        if origin and PurePath(self._source).name not in origin:
            sources = f"The embeddings came from {origin}, and the phrases from {self._name}."
            warn(f"{sources} They can be compared only if both come from the same model.")


def read_phrases(phrases: str | Iterable[str]) -> dict[str, list[str]]:
    """Return, for each different phrase as it was given, its words and then those of any opposite."""
    if isinstance(phrases, str) or not isinstance(phrases, Iterable):
        phrases = [phrases]
    sides = {}
    for phrase in phrases:
        if not isinstance(phrase, str):
            raise ValueError(f"A phrase must be text, such as 'a dog' or 'a dog {OPPOSITE} a cat'; got {phrase!r}.")
        parts = [part.strip() for part in phrase.split(OPPOSITE)]
        is_well_formed = all(parts) and len(parts) <= 2 and len(set(parts)) == len(parts)
        if not is_well_formed:
            raise ValueError(
                f"A phrase is some words, and may name one opposite, as in 'a dog {OPPOSITE} a cat'; got {phrase!r}."
            )
        sides[str(phrase)] = parts
    if not sides:
        raise ValueError("phrases must hold at least one phrase.")
    return sides


def _directions(sides: dict[str, list[str]], model: TextModel, device: torch.device) -> torch.Tensor:
    """Return each phrase's unit vector, less that of its opposite, as float64 (phrases, d) on the CPU."""
    texts = list(dict.fromkeys(text for parts in sides.values() for text in parts))
    embedded = model.embed(texts, device)
    is_misread = embedded.is_cut_short | embedded.is_unreadable
    if is_misread.any():
        misread = listing(texts[place] for place in np.flatnonzero(is_misread))
        warn(f"The model reads only part of {misread}. It takes {model.limit:,} tokens, in the scripts that it knows.")
    vectors = dict(zip(texts, functional.normalize(torch.from_numpy(embedded.rows).double()), strict=True))
    directions = []
    for words, *opposite in sides.values():
        direction = vectors[words]
        if opposite:
            direction = direction - vectors[opposite[0]]
        directions.append(direction)
    return torch.stack(directions)
