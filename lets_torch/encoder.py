"""From whatever a user has to features: images and texts go through their model, and phrases become hints."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .advice import option_name
from .devices import resolve_device
from .io.read_options import ReadOptions
from .language.phrases import PhraseScorer, read_phrases
from .language.pretrained import check_text_side, text_model
from .language.text_features import embedded_columns
from .language.text_model import TextModel
from .notes import Note
from .options import listing
from .preprocessing.features import Features
from .preprocessing.metadata import GivenMetadata
from .preprocessing.pipeline import read_features
from .preprocessing.views import origin_notes, origin_of, views_of, with_views
from .vision.model_choice import ImageEncoder

_ONLY_FOR_IMAGES = ("weights", "size", "precision", "epochs", "checkpoint")


@dataclass
class Encoder(ImageEncoder):
    """An `ImageEncoder` whose model may embed words too. `phrases` are as the user gave them.

    A model that cannot score the phrases is refused at once, before anything is read.
    """

    phrases: Any = None
    # For each phrase, its words and then those of any opposite. It is empty if none were given.
    _parsed_phrases: dict[str, list[str]] = field(default_factory=dict, init=False)
    _scorer: PhraseScorer | None = field(default=None, init=False)
    _has_read_texts: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        has_no_phrases = self.phrases is None or (isinstance(self.phrases, list | tuple) and not self.phrases)
        if has_no_phrases:
            return
        self._parsed_phrases = read_phrases(self.phrases)
        if self.options.weights:
            raise ValueError(f"Phrases need the model's own weights, and cannot be used with {option_name('weights')}.")
        check_text_side(self.options.model)
        self.keeps_outputs = True

    def read(
        self, sources: Sequence[Any], reading: ReadOptions, given: GivenMetadata | None, **options: Any
    ) -> Features:
        """Return the features of the `sources`, with a hint for each phrase. The `options` go to `read_features`."""
        features = read_features(sources, reading, given=given, encode=self, encode_texts=self._texts, **options)
        has_words = self._has_read_texts or bool(self._parsed_phrases)
        if not has_words:
            title = sources[0] if isinstance(sources[0], Path) else "the input"
            self.check_used(title)
        elif not self.has_read_images:
            self._check_options_for_words()
        return self._with_phrases(features)

    def write(self, features: Features, output: Path) -> Features:
        """Write the features with the scores of the phrases, and return them."""
        if not features.phrases:
            features = self._with_phrases(features)
        return super().write(features, output)

    def _pretrained(self, backbone: str | None = None) -> Any:
        # A fault in the text side must show before the slow work, and both sides need not be in memory at once.
        if self._parsed_phrases:
            self._embed_phrases(self._load_text_model())
        return super()._pretrained(backbone)

    def _check_options_for_words(self) -> None:
        for name in _ONLY_FOR_IMAGES:
            if getattr(self.options, name) is not None:
                raise ValueError(f"{option_name(name)} is for images, and none are read here. Leave it out.")

    def _load_text_model(self) -> TextModel:
        model = self.options.model
        assert model is not None
        self.feedback.say(f"Loading {model if isinstance(model, str) else 'the model'}, for words.")
        return text_model(model)

    def _embed_phrases(self, model: TextModel) -> PhraseScorer:
        self._scorer = PhraseScorer(self._parsed_phrases, model, resolve_device(self.device))
        return self._scorer

    def _texts(self, columns: Sequence[list[str]]) -> Features:
        """Return the features of some columns of texts, side by side."""
        self._has_read_texts = True
        self._check_options_for_words()
        if self.check_pool:
            self.check_pool(len(columns[0]))
        model = self._load_text_model() if self._has_model else None
        if model and self._parsed_phrases:
            self._embed_phrases(model)
        with self.feedback.progress_bar() as show:
            values, warnings = embedded_columns(
                columns, model, resolve_device(self.device), partial(show, "Describing texts")
            )
        notes = [*origin_notes(values), *warnings]
        features = Features(np.asarray(values), notes=notes, views=views_of(values), made_by=origin_of(values))
        if self._parsed_phrases:
            features.embeddings = values
        return features

    def _with_phrases(self, features: Features) -> Features:
        """Return the features with a hint for each phrase. Features that came as numbers must be the model's own."""
        if not self._parsed_phrases:
            return features
        embeddings = features.embeddings
        if embeddings is None:
            embeddings = features.values
            if isinstance(embeddings, np.ndarray):
                embeddings = with_views(embeddings, features.views, features.made_by)
        scorer = self._scorer or self._embed_phrases(self._load_text_model())
        features = features.with_phrases(scorer.phrases, scorer.scores(embeddings))
        note = Note(f"How well each of these phrases fits a row is a hint: {listing(scorer.phrases, 20)}.")
        return replace(features, embeddings=None, notes=[*features.notes, note])
