"""From a study's folder to the plain values that its protocol and its report show."""

import math
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..report.record import ImageSource, Protocol, StudyRecord
from ..results import LabelEfficientResult
from . import store
from .design_options import trip_sentences
from .folder import StudyFolder


def protocol_of(folder: StudyFolder) -> Protocol:
    """Return all that was fixed when the study began."""
    settings = folder.settings
    design = replace(folder.rules, budget=settings.first_budget)
    options = {item.name: getattr(design, item.name) for item in fields(design)}
    units = folder.units()
    with store.transaction(folder.path) as records:
        checksum = records.protocol_checksum()
    return Protocol(
        name=folder.path.name,
        checksum=checksum,
        pool_checksum=folder.pool_checksum,
        created=settings.created,
        versions=settings.versions,
        notes=settings.notes,
        design_name=design.name,
        design=options | {"classifier": settings.classifier_name},
        outcome=design.label_kind,
        classes=settings.classes,
        seed=settings.seed,
        trips=" ".join(trip_sentences(design, settings.layout, settings.estimate)),
        estimate=settings.estimate,
        resists_drift=design.resists_drift(settings.layout),
        is_matched=settings.layout.is_matched,
        earlier_labels=len(settings.earlier),
        checked_reserve=settings.checked_reserve,
        follows=settings.follows,
        rows=settings.rows,
        width=math.prod(folder.features.values.shape[1:]),
        units=settings.rows if units is None else len(units.rows),
        is_averaged=units is not None and units.is_averaged,
        pooling=settings.pooling,
        names=settings.names,
        metadata_names=settings.metadata_names,
        made_by=settings.made_by,
    )


def record_of(folder: StudyFolder, result: LabelEfficientResult, status: dict[str, Any]) -> StudyRecord:
    """Return all that the study's report shows."""
    from ..preprocessing.pca import plane

    protocol = protocol_of(folder)
    selector = folder.selector
    rows = result.queried
    if folder.kept is not None:
        # The slices of a volume share one position, so only the ledger knows which of them was asked for.
        with folder.ledger() as (ledger, _):
            row_at = {int(folder.kept[query.row]): query.row for query in ledger.queries}
        rows = np.array([row_at[position] for position in rows.tolist()], np.int64)
    with store.transaction(folder.path) as records:
        ids = [records.id_of(row) for row in rows.tolist()]
        corrections = records.corrections()
        extensions = records.extensions()
        versions = records.get("verdict versions") or protocol.versions
    background, points = plane(selector.pool, selector.units.of_row[rows])
    return StudyRecord(
        **vars(protocol),
        result=result,
        population=result.population,
        status=status,
        verdict_versions=versions,
        entries=folder.entries(),
        corrections=corrections,
        extensions=extensions,
        background=background,
        points=points,
        values=np.asarray(folder.features.values[rows], float).reshape(len(rows), protocol.width),
        ids=ids,
        image=_image_source(folder, rows, ids),
    )


def _image_source(folder: StudyFolder, rows: np.ndarray, ids: list[int | str]) -> ImageSource | None:
    """Return a reader for the images of these `rows`: from their files while those last, and else the small copies."""
    from ..io.images.display import Unreadable

    thumbnails = folder.features.thumbnails
    images = folder.images()
    if thumbnails is None and not (images and images.files):
        return None

    def image(place: int, side: int) -> np.ndarray:
        name = str(ids[place])
        if images and name in images.files:
            with suppress(Unreadable):
                return images.pixels(name, side)
        if thumbnails is None:
            # With the user's own embeddings there is no copy, and a blank stands for a file that is gone.
            return np.zeros((1, 1, 1), np.uint8)
        return np.asarray(thumbnails[rows[place]])

    return image
