"""From a study's folder to the plain values that its protocol and its report show."""

from contextlib import suppress
from dataclasses import fields, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ..preprocessing.features import Features
from ..preprocessing.named_columns import (
    column_name,
    feature_names,
    is_embedding,
    named_columns,
    named_hints,
    telling_columns,
)
from ..report.record import ImageSource, Population, Protocol, StudyRecord, TileRanking
from ..results import LabelEfficientResult
from . import store
from .design_options import trip_sentences
from .folder import StudyFolder

if TYPE_CHECKING:
    import pandas as pd

# Of each of strata, hints and columns. More would not fit a paper's first table.
_MOST_CHARACTERISTICS = 20


def protocol_of(folder: StudyFolder, label_name: str = "", label_unit: str = "") -> Protocol:
    """Return all that was fixed when the study began, and what the user calls its label."""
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
        width=folder.features.width,
        units=settings.rows if units is None else len(units.rows),
        is_averaged=units is not None and units.is_averaged,
        pooling=settings.pooling,
        names=feature_names(folder.features),
        medium=_medium(folder.features),
        phrases=folder.features.phrases,
        metadata_names=settings.metadata_names,
        made_by=settings.made_by,
        label_name=label_name,
        label_unit=label_unit,
    )


def _medium(features: Features) -> str:
    if features.texts:
        return "texts"
    has_images = features.thumbnails is not None or features.folder is not None or features.values.ndim > 2
    return "images" if has_images and is_embedding(features) else "features"


def record_of(
    folder: StudyFolder, protocol: Protocol, result: LabelEfficientResult, status: dict[str, Any]
) -> StudyRecord:
    """Return all that the study's report shows."""
    from ..preprocessing.pca import plane

    features = folder.features
    selector = folder.selector
    with folder.ledger() as (ledger, records):
        # The slices of a volume share one position, so only the ledger knows which of them was asked for.
        rows = [query.row for query in ledger.labelled][: result.labels_used]
        confirming_labels = sum(query.column != 0 for query in ledger.labelled)
        ids = records.ids()
        corrections = records.corrections()
        extensions = records.extensions()
        versions = records.get("verdict versions") or protocol.versions
    background, points = plane(selector.pool, selector.units.of_row[rows])
    columns = telling_columns(features)
    image = _image_source(folder, ids)
    scores = _scores(folder, result)
    has_bags = image is not None and protocol.is_averaged
    description = result.describe() if result.reject and scores is not None else None
    return StudyRecord(
        **vars(protocol),
        result=result,
        population=_without_coordinates(result.population, features),
        status=status,
        verdict_versions=versions,
        entries=folder.entries(),
        corrections=corrections,
        extensions=extensions,
        description=description,
        confirming_labels=confirming_labels,
        dropped_rows=_dropped_rows(features),
        ids=ids,
        unit_rows=selector.units.rows,
        characteristics=_characteristics(features, description),
        background=background,
        texts=features.texts,
        image=image,
        best_tiles=_tile_ranking(folder, scores) if has_bags and scores is not None else None,
        pool_rows=rows,
        column_names=[column_name(features, column) for column in columns],
        values=np.asarray(features.values[rows], float).reshape(len(rows), features.width)[:, columns],
        points=points,
    )


def _scores(folder: StudyFolder, result: LabelEfficientResult) -> np.ndarray | None:
    """Return the final score of each row of the pool, or None until there is a verdict."""
    # The report must not depend on the classifier's still loading.
    with suppress(ValueError):
        if result.scores is not None:
            return folder.of_kept_rows(result.scores)
    return None


def _without_coordinates(population: Population | None, features: Features) -> Population | None:
    """Return the estimates without the columns that only look like an embedding's coordinates."""
    if population is None:
        return None
    names = [features.names[column] if features.names else column for column in telling_columns(features)]
    return replace(population, columns=population.columns[population.columns.index.isin(names)])


def _dropped_rows(features: Features) -> int:
    if features.kept is None or features.source is None:
        return 0
    return features.source.size - len(np.unique(features.kept))


def _characteristics(features: Features, description: "pd.DataFrame | None") -> list[tuple[str, np.ndarray]]:
    """Return the strata, covariates, hints and columns by name. Of many columns, those that the score follows best."""
    metadata = features.metadata
    found: list[tuple[Any, np.ndarray]] = []
    if metadata.strata is not None:
        title = ", ".join(metadata.names.get("strata", [])) or "stratum"
        for code, name in enumerate(metadata.stratum_names[:_MOST_CHARACTERISTICS]):
            found.append((f"{title}={name}", metadata.strata == code))
    covariates = metadata.names.get("covariates", [])
    # A covariate of categories has several columns under one name.
    if metadata.covariates is not None and len(covariates) == metadata.covariates.shape[1]:
        found += zip(covariates, metadata.covariates.T, strict=True)
    found += islice(named_hints(metadata), _MOST_CHARACTERISTICS)

    columns = telling_columns(features)
    if description is not None:
        strengths = description["correlation"].abs().to_dict()
        columns.sort(key=lambda column: -strengths.get(column_name(features, column), 0))
    columns = sorted(columns[:_MOST_CHARACTERISTICS])
    for column, (_, values) in zip(columns, named_columns(features, columns), strict=True):
        found.append((column_name(features, column), values))
    return [(str(name), np.asarray(values, float)) for name, values in found]


def _tile_ranking(folder: StudyFolder, scores: np.ndarray) -> TileRanking:
    from ..designs.tile_ranking import ranked_tiles

    def best_tiles(rows: list[int], count: int) -> list[list[int]]:
        return [tiles.rows[:count].tolist() for tiles in ranked_tiles(folder.selector.prepared, scores, rows)]

    return best_tiles


def _image_source(folder: StudyFolder, ids: list[int | str]) -> ImageSource | None:
    """Return a reader for the pool's images: from their files while those last, and else the small copies."""
    from ..io.images.display import Unreadable

    thumbnails = folder.features.thumbnails
    images = folder.images()
    if thumbnails is None and not (images and images.files):
        return None

    def image(row: int, side: int) -> np.ndarray:
        name = str(ids[row])
        if images and name in images.files:
            with suppress(Unreadable):
                return images.pixels(name, side)
        if thumbnails is None:
            # With the user's own embeddings there is no copy, and a blank stands for a file that is gone.
            return np.zeros((1, 1, 1), np.uint8)
        return np.asarray(thumbnails[row])

    return image
