"""What counting words tells of texts, with no model: latent semantic analysis, and a pool's frequent words."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy.fft import dct
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, TfidfVectorizer
from sklearn.preprocessing import normalize

from ..arrays import chunks
from ..options import Progress
from .texts import words_of

# scikit-learn's manual recommends this many for latent semantic analysis.
_COMPONENTS = 100
# These only bound the cost.
_SAMPLE_TEXTS = 10_000
_MOST_TERMS = 30_000
_TEXTS_AT_ONCE = 2048
_MOST_FREQUENT_WORDS = 300
# A judgement: a word in fewer texts describes those texts and not the pool, and one in most texts is a filler.
_FEWEST_TEXTS = 5
_GREATEST_SHARE = 0.5


def latent_semantics(texts: list[str], progress: Progress) -> np.ndarray:
    """Return a float32 row (n, at most 100) for each of the different `texts`: a truncated SVD of their TF-IDF.

    Each row has length one, or is zero if the text has no word that the sample had.
    """
    sample = _sample(texts)
    if not any(map(words_of, sample)):
        raise ValueError("The texts hold no words, only punctuation. Give a model, which reads that too.")
    vectorizer = TfidfVectorizer(analyzer=words_of, sublinear_tf=True, max_features=_MOST_TERMS)
    weights = vectorizer.fit_transform(sample)
    if weights.shape[1] <= _COMPONENTS:
        basis = np.eye(weights.shape[1])
    else:
        # One text has no variance, by which scikit-learn divides.
        with np.errstate(invalid="ignore", divide="ignore"):
            basis = TruncatedSVD(min(_COMPONENTS, len(sample)), random_state=0).fit(weights).components_.T
    # A design gives each column the same variance. The leading components stay strong only if they are spread over
    # all columns, which this rotation does without changing a distance.
    basis = dct(basis, norm="ortho")

    rows = np.empty((len(texts), basis.shape[1]), np.float32)
    for part in chunks(len(texts), 1, _TEXTS_AT_ONCE):
        rows[part] = normalize(vectorizer.transform(texts[part]) @ basis)
        progress(part.stop, len(texts))
    return rows


def frequent_words(columns: list[list[str]]) -> pd.DataFrame:
    """Return a frame (n, at most 300) that says which rows hold each frequent word, in any of the `columns` of texts.

    Numbers, single letters and English fillers such as "the" are left out.
    """
    rows = list(map(" ".join, zip(*columns, strict=True)))
    sample = _sample(sorted(rows))
    counts = Counter(word for text in sample for word in set(words_of(text)))
    most_texts = _GREATEST_SHARE * len(sample)
    telling = [word for word, count in counts.items() if _FEWEST_TEXTS <= count <= most_texts and _has_meaning(word)]
    words = sorted(telling, key=lambda word: (-counts[word], word))[:_MOST_FREQUENT_WORDS]

    places = {word: place for place, word in enumerate(words)}
    is_held = np.zeros((len(rows), len(words)), bool)
    for row, text in enumerate(rows):
        is_held[row, [places[word] for word in words_of(text) if word in places]] = True
    return pd.DataFrame(is_held, columns=words, copy=False)


def _has_meaning(word: str) -> bool:
    is_single_letter = len(word) == 1 and word.isascii()
    return not (is_single_letter or word.isdecimal() or word in ENGLISH_STOP_WORDS)


def _sample(texts: list[str]) -> list[str]:
    """Return evenly spaced texts, all of them if they are few."""
    places = np.linspace(0, len(texts) - 1, min(len(texts), _SAMPLE_TEXTS))
    return [texts[place] for place in places.round().astype(int)]
