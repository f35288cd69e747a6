"""Gather the plain values that a study's report shows."""

from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from ..designs.design import Design
from ..designs.selection import Selector
from ..designs.slots import Layout
from ..io.images.display import ImageFolder, Unreadable
from ..preprocessing.features import Features
from ..preprocessing.pca import plane
from ..report.record import StudyRecord
from ..results import LabelEfficientResult
from .migrations import upgraded
from .serialisation import classifier_name
from .store import Records


def study_record(
    result: LabelEfficientResult,
    records: Records,
    rules: Design,
    layout: Layout,
    features: Features,
    selector: Selector,
    files: ImageFolder | None,
    **shown: Any,
) -> StudyRecord:
    settings = upgraded(records.settings())
    settings["versions"] = settings.get("verdict versions", settings["versions"])
    options = {item.name: getattr(rules, item.name) for item in fields(rules)}
    rows = result.queried if features.kept is None else np.searchsorted(features.kept, result.queried)
    background, points = plane(selector.pool, selector.units.of_row[rows])
    ids, thumbnails = [records.id_of(row) for row in rows.tolist()], features.thumbnails

    def image(place: int, side: int) -> np.ndarray:
        """The file if it can still be read, and else the study's small copy."""
        with suppress(Unreadable):
            if files and str(ids[place]) in files.files:
                return files.pixels(str(ids[place]), side)
        return np.asarray(thumbnails)[rows[place]]

    return StudyRecord(
        result=result,
        settings=settings,
        design=options | {"classifier": classifier_name(settings["design"])},
        resists_drift=rules.resists_drift(layout),
        units=selector.pool.size,
        is_averaged=selector.units.is_averaged,
        corrections=records.corrections(),
        extensions=records.extensions(),
        background=background,
        points=points,
        values=np.asarray(features.values[rows], float).reshape(len(rows), selector.pool.own_width),
        ids=ids,
        image=None if thumbnails is None else image,
        **shown,
    )
