"""The test with all labels known, on files."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .encoder import Encoder
from .feedback import SILENT, Feedback
from .graphs.forests import Running
from .io.read_options import ReadOptions
from .preprocessing.metadata import GivenMetadata
from .preprocessing.pipeline import two_groups
from .report.words import reading_notes
from .results import TwoSampleResult
from .seeds import resolve_seed
from .two_sample import checked_pool, comparable_pool, compare_groups
from .vision.model_choice import ImageOptions

# Only so many columns are searched for one that rules ties out, which keeps the search cheap on a wide table.
_COLUMNS_SEARCHED = 20


def compare_files(
    files: Sequence[Path],
    *,
    group_column: str | None,
    groups: Sequence[str] | None,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ImageOptions,
    standardize: bool,
    outliers: str,
    metric: str,
    seed: int | None,
    device: str | None,
    feedback: Feedback = SILENT,
    **test_options: Any,
) -> TwoSampleResult:
    """Return the test of a file or folder for each group, or of one file with a `group_column`.

    `groups` picks two of that column's groups. `test_options` go to `compare_groups`.
    """
    _check_sources(files, group_column, groups, metric)
    reading_seed = seed or 0
    encoder = Encoder(images, reading_seed, device, feedback)
    features = encoder.read(files, reading, given, group_column=group_column, pick=groups or (), is_comparison=True)
    feedback.say(*reading_notes(features))

    names: Sequence[object]
    if group_column:
        labels, names = two_groups(features, group_column)
    else:
        labels = np.asarray(features.groups)
        names = files
    if len(np.unique(labels)) < 2:
        raise ValueError("One of the two groups has no row left.")

    pool = comparable_pool(features, metric, reading_seed, standardize=standardize, outliers=outliers, device=device)
    checked_pool(features, pool, metric)
    if seed is None:
        # With ties the seed orders them. If all users shared one order, its luck would bias all their p-values.
        seed = pool.seed % 2**32 if _may_have_ties(pool.rows) else 0
    with feedback.progress_bar() as show:
        running = Running(progress=partial(show, "Testing"))
        result = compare_groups(
            features, pool, labels, **test_options, metric=metric, seed=resolve_seed(seed), running=running
        )
    sizes = [f"{name} ({size:,} rows)" for name, size in zip(names, result.sizes, strict=True)]
    feedback.say(*result.notes, f"Groups: {' and '.join(sizes)}.")
    return result


def _check_sources(files: Sequence[Path], group_column: str | None, groups: Sequence[str] | None, metric: str) -> None:
    files_needed = 1 if group_column else 2
    if len(files) != files_needed:
        raise ValueError("Give two files, or one file and --group-column.")
    if metric == "precomputed" and group_column:
        raise ValueError("Precomputed distances come as two files: the top and the bottom rows of the matrix.")
    if groups and not group_column:
        raise ValueError("--groups picks among the groups of --group-column; two files are the two groups already.")


def _may_have_ties(rows: np.ndarray | torch.Tensor) -> bool:
    """Return whether distances may tie. They hardly ever do if some column holds fractions that never repeat."""
    for values in np.array(rows[:, :_COLUMNS_SEARCHED].tolist()).T:
        never_repeats = len(np.unique(values)) == len(values)
        has_fractions = (values % 1).any()
        if never_repeats and has_fractions:
            return False
    return True
