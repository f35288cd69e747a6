"""Start a study from files alone: the pool, and perhaps the labels that were bought before."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..designs.reserve import unfair_reserve
from ..encoder import Encoder
from ..feedback import SILENT, Feedback
from ..io.read_options import ReadOptions
from ..notes import Note
from ..preprocessing.features import Features
from ..preprocessing.labels import label_from_text
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.table_features import likely_covariates
from ..report.words import reading_notes
from ..vision.model_choice import ImageOptions
from .design_options import DesignOptions
from .ids import numbering_note
from .label_sheets import read_earlier
from .store import check_vacant
from .study import Study, folder_of


def start_from_files(
    path: Path,
    pool_path: Path,
    design_name: str,
    budget: int,
    *,
    options: DesignOptions,
    classes: Sequence[str] | None,
    earlier: Path | None,
    estimate: int | None = None,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ImageOptions,
    seed: int,
    device: str | None,
    feedback: Feedback = SILENT,
) -> Study:
    """Return a new study in the folder `path`, on the table, array, images or texts at `pool_path`.

    `classes` are spelt as in a sheet. `earlier` is a sheet of labels, or another study's folder.
    """
    check_vacant(path)
    design = options.design(design_name, budget)
    follows_a_study = earlier is not None and earlier.is_dir()
    if design.confirming_labels and follows_a_study:
        raise unfair_reserve(f"the study {earlier} chose its rows by their features")

    encoder = Encoder(images, seed, device, feedback, design.check_pool, phrases=given.phrases)
    features = encoder.read([pool_path], reading, given, may_adjust=design.is_stratified)
    features = features.with_readable_ids()
    feedback.say(*reading_notes(features))

    # `label_from_text` and `read_earlier` both add to this list, so that two spellings of a class give one label.
    seen_classes: list[Any] = []
    fixed_classes = None
    if classes is not None:
        fixed_classes = [label_from_text(name.strip(), seen_classes) for name in classes]
    earlier_labels = None
    if earlier is not None:
        earlier_labels = read_earlier(earlier, features, seen_classes, design.label_kind, feedback)

    study = Study.create(
        path,
        features,
        design,
        seed=seed,
        classes=fixed_classes,
        earlier=earlier_labels,
        estimate=estimate,
        device=device,
    )
    may_add_covariates = design.is_stratified and given.covariates is None
    feedback.say(*_closing_notes(study, features, may_add_covariates))
    return study


def _closing_notes(study: Study, features: Features, may_add_covariates: bool) -> list[Note]:
    """Return what is left to say of a new study, once the notes from reading its `features` have been said."""
    notes = []
    # Where rows were dropped, the study's own notes say how the others are numbered.
    needs_numbering_note = features.ids is None and features.kept is None
    if needs_numbering_note:
        notes.append(Note(f"{numbering_note(has_dropped_rows=False)} --id-column names one or more columns of ids."))
    # The stored notes begin with those from reading.
    stored_notes = folder_of(study).settings.notes
    unsaid = stored_notes[len(features.notes) :]
    notes += map(Note.parse, unsaid)
    offer = likely_covariates(features.origins or [], features.names or [])
    if offer and may_add_covariates:
        notes.append(Note(f"{offer.problem} That takes a new study, under another name."))
    return notes
