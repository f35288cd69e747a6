"""Features for any texts, from a pretrained model or from counts of their words."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ..devices import Device, resolve_device
from ..notes import Note, raise_warnings
from ..options import Progress
from ..preprocessing.views import with_views
from .pretrained import Model, text_model
from .text_model import TextModel
from .texts import distinct_texts, read_texts
from .word_counts import latent_semantics

OWN_ORIGIN = "the TF-IDF of their words and a truncated SVD"
"""For a study's record, after "The features came from"."""
# A judgement: an English pool may well hold a few texts that are all emoji or in another script.
_MOST_UNREADABLE_SHARE = 0.05


def text_features(
    texts: Any, model: Model | None = None, *, device: Device = None, progress: Progress | None = None
) -> np.ndarray:
    """Describe each text by a row of numbers, without labels.

    Parameters
    ----------
    texts : list, Series, array, dictionary of columns or frame
        One column of texts, or several. A number is read as text, and a missing value as an empty text.
    model : str, path or SentenceTransformer, optional
        A name on the Hugging Face Hub such as "sentence-transformers/all-MiniLM-L6-v2", a folder, or a loaded model.
        Without one, nothing is downloaded: each column gets at most 100 components of its words' TF-IDF. Those are
        fitted to the texts, so pass all groups in one call.
    device : str or torch.device, optional
        Where the model runs. By default CUDA, if there is one.
    progress : callable, optional
        Called with the number of different texts done so far, and the total.

    Returns
    -------
    numpy.ndarray
        A float32 row for each row of texts, with the features of several columns side by side. Its `origin` names
        the model, and says how many texts were cut short or empty. A result's notes repeat that.

    Warns
    -----
    UserWarning
        If the model does not know the script of more than one text in twenty.

    Examples
    --------
    >>> import lets_torch as lets
    >>> features = lets.text_features(["My dog barks.", "The bus is late.", None])
    >>> features.shape
    (3, 7)
    """
    columns = read_texts(texts)
    target = resolve_device(device)
    loaded = None if model is None else text_model(model)
    features, warnings = embedded_columns(columns, loaded, target, progress)
    raise_warnings(warnings)
    return features


def embedded_columns(
    columns: Sequence[list[str]], loaded: TextModel | None, device: torch.device, progress: Progress | None
) -> tuple[np.ndarray, list[Note]]:
    """Return what `text_features` does for these `columns` of texts and this `loaded` model, and its warnings."""
    distinct = [distinct_texts(column) for column in columns]
    total = sum(len(different) for different, _ in distinct)

    blocks = []
    done = 0
    cut_short = 0
    unreadable = 0
    for different, places in distinct:
        advance = partial(_advance, progress, done, total)
        if loaded is None:
            rows = latent_semantics(different, advance)
        else:
            embedded = loaded.embed(different, device, advance)
            rows = embedded.rows
            cut_short += int(embedded.is_cut_short[places].sum())
            unreadable += int(embedded.is_unreadable[places].sum())
        blocks.append(rows[places])
        done += len(different)

    count = sum(map(len, columns))
    empty = sum(not text.strip() for column in columns for text in column)
    origin = OWN_ORIGIN if loaded is None else loaded.name
    if loaded and cut_short:
        origin += f", with {cut_short:,} of {count:,} texts cut short at {loaded.limit:,} tokens"
    if empty:
        origin += f", with {empty:,} of {count:,} texts missing or empty"
    warnings = []
    if loaded and unreadable > _MOST_UNREADABLE_SHARE * count:
        problem = (
            f"Most of the characters in {unreadable:,} of {count:,} texts are unknown to {loaded.name}, so it cannot "
            "tell those texts apart. Use a multilingual model, such as "
            "'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2', or none."
        )
        warnings.append(Note.warning(problem))
    if len(blocks) == 1:
        return with_views(blocks[0], (), origin, "a row"), warnings
    views = tuple(block.shape[1] for block in blocks)
    return with_views(np.hstack(blocks), views, origin, "a row"), warnings


def _advance(progress: Progress | None, before: int, total: int, done: int, _: int) -> None:
    """Report one column's progress as part of the whole."""
    if progress:
        progress(before + done, total)
