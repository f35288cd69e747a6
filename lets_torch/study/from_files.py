"""Start a study from files alone: the pool, and perhaps the labels that were bought before."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..designs.reserve import unfair_reserve
from ..feedback import SILENT, Feedback
from ..io.read_options import ReadOptions
from ..notes import Note
from ..preprocessing.labels import label_from_text
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.pipeline import read_features
from ..preprocessing.table_features import likely_covariates
from ..report.words import reading_notes
from ..vision.model_choice import FolderEncoder, ImageOptions
from .design_options import DesignOptions
from .ids import numbering_note
from .label_sheets import read_earlier
from .store import check_vacant
from .stored_study import StoredStudy
from .study import Study


def start_from_files(
    folder: Path,
    features: Path,
    design_name: str,
    budget: int,
    *,
    options: DesignOptions,
    classes: Sequence[str] | None,
    earlier: Path | None,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ImageOptions,
    seed: int,
    device: str | None,
    feedback: Feedback = SILENT,
) -> StoredStudy:
    """`classes` are spelt as in a sheet."""
    check_vacant(folder)
    design = options.design(design_name, budget)
    if design.confirming_labels and earlier is not None and earlier.is_dir():
        raise unfair_reserve(f"the study {earlier} chose its rows by their features")
    encode = FolderEncoder(images, seed, device, feedback, design.check_pool)
    pool = read_features([features], reading, given=given, encode=encode, may_adjust=design.is_stratified)
    encode.check_used(features)
    feedback.say(*reading_notes(pool))
    seen: list[Any] = []
    declared = None if classes is None else [label_from_text(name.strip(), seen) for name in classes]
    bought = None if earlier is None else read_earlier(earlier, pool, seen, design.label_kind, feedback)
    Study.create(folder, pool, design, seed=seed, classes=declared, earlier=bought, device=device)
    started = StoredStudy(folder, device=device)
    if pool.ids is None and pool.kept is None:
        feedback.say(f"{numbering_note(has_dropped_rows=False)} --id-column names one or more columns of ids.")
    # The notes from reading come first, and have been said.
    feedback.say(*map(Note.parse, started.settings["notes"][len(pool.notes) :]))
    offer = likely_covariates(pool.origins or [], pool.names or [])
    if offer and design.is_stratified and given.covariates is None:
        feedback.say(f"{offer.problem} That takes a new study, under another name.")
    return started
