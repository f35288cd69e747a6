"""What a study fixes at its start, and how that and its verdict are kept as JSON.

A study holds no pickle, and opening one runs no code of its choosing.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from importlib import import_module
from inspect import Parameter, signature
from typing import Any

import numpy as np

from ..designs.design import Design, check_estimator_parameters
from ..designs.slots import BettingSchedule, Layout, RoundSchedule, Schedule
from ..inference.significance import ColumnTestResult, HypothesisTestResult
from ..models.builders import builds_layers
from ..preprocessing.labels import Label
from ..report.record import PreviousTest
from ..version import __version__
from . import legacy
from .design_options import DESIGNS


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that is fixed when a study starts. A field's name is part of the stored format: see `_key`.

    A new field needs only a default, which must be what held for the studies that were stored without it.
    """

    # The test.
    design: dict[str, Any]
    """The design stays as `encode_design` gives it, since a stored classifier may no longer load."""
    seed: int
    layout: Layout
    bounds_outliers: bool
    classes: list[Label]
    """The only labels allowed, from low to high. Empty if none were named."""
    last_class_is_high: bool
    earlier: dict[int, Label]
    checked_reserve: bool
    """Whether the rows left over by the earlier labels were checked to be a fair sample, for `confirm`."""
    follows: PreviousTest | None
    estimate: int = 0
    """The rows of the last batch, if estimates for the whole pool were asked for at the start."""

    # The pool. Where a field of `Features` has the same name, it has the same meaning.
    rows: int
    source_rows: int | None
    """The rows of the user's table, with those that were dropped."""
    ids_are_positions: bool | None
    """None if the release that began the study did not record it."""
    identifiers: list[str]
    names: list[str] | None
    origins: list[str] | None
    metadata_names: dict[str, list[str]]
    pooling: str
    stratum_names: list[str] = field(default_factory=list)
    views: list[int]
    left_out: list[int] | None
    """None if the release that began the study left out no column, and sought none."""
    missing_code: list[str]
    made_by: str | None
    is_imputed: bool
    image_folder: str | None
    phrases: list[str] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)
    """The names of those columns. Their cells are in the array "texts" if they were embedded, and else in "shown"."""

    # For the report.
    notes: list[str]
    reading_notes: list[str]
    """The first of the `notes`: those on the pool itself, which hold for a follow-up too."""
    created: str
    versions: dict[str, str]

    @property
    def first_budget(self) -> int:
        """The budget before any extension."""
        return self.design["options"]["budget"]

    @property
    def classifier_name(self) -> str:
        """One of the named classifiers, or the class of a scikit-learn estimator."""
        classifier = self.design["options"]["classifier"]
        if isinstance(classifier, str):
            return classifier
        return classifier["estimator"].rpartition(".")[2]

    def stored(self) -> dict[str, Any]:
        """Return the settings as JSON values, by their keys in the study's table."""
        stored = {_key(name): value for name, value in vars(self).items()}
        stored["layout"] = asdict(self.layout)
        stored["schedule"] = stored["layout"].pop("schedule")
        stored["earlier"] = list(self.earlier.items())
        stored["follows"] = None if self.follows is None else self.follows._asdict()
        return stored

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Settings":
        """Return the settings in a study's table, whichever release wrote it."""
        stored = legacy.upgraded(stored)
        values = {item.name: stored[_key(item.name)] for item in fields(cls) if _key(item.name) in stored}
        values["layout"] = _decode_layout(stored["layout"], stored["schedule"])
        values["earlier"] = dict(stored["earlier"])
        values["follows"] = None if stored["follows"] is None else PreviousTest(**stored["follows"])
        return cls(**values)


def _key(field_name: str) -> str:
    """Return the key under which a field of `Settings` is stored."""
    if field_name == "metadata_names":
        return "facts"
    return field_name.replace("_", " ")


def _decode_layout(layout: dict[str, Any], schedule: dict[str, Any] | None) -> Layout:
    """Return the stored layout, with tuples again where JSON made lists of them."""
    values = dict(layout)
    values["sizes"] = tuple(layout["sizes"])
    values["reserve"] = tuple(layout["reserve"])
    return Layout(**values, schedule=_decode_schedule(schedule))


def _decode_schedule(stored: dict[str, Any] | None) -> Schedule:
    if stored is None:
        return None
    if "weights" in stored:
        return RoundSchedule(**stored)
    return BettingSchedule(**stored)


def software_versions() -> dict[str, str]:
    """Return the installed version of each package on which a verdict depends."""
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "scikit-learn")}
    return {"lets_torch": __version__} | libraries


# Designs and verdicts


def encode_design(design: Design) -> dict[str, Any]:
    """Return a design as JSON values, with every option, so that a later change of defaults leaves the study alone."""
    if builds_layers(design.classifier):
        raise ValueError(
            "A stored study keeps no pickles, so it cannot keep a function as its classifier. Use "
            "classifier='network', or give the function to label_efficient_test."
        )
    options = {item.name: _encode(getattr(design, item.name)) for item in fields(design)}
    return {"name": design.name, "options": options}


def decode_design(stored: dict[str, Any], **replacements: Any) -> Design:
    """Return the design that `encode_design` was given. The options in `replacements` are not even decoded."""
    options = {name: _decode(value) for name, value in stored["options"].items() if name not in replacements}
    return DESIGNS[stored["name"]](**options, **replacements)


def encode_test_result(test_result: HypothesisTestResult) -> dict[str, Any]:
    return {name: _encode(value) for name, value in vars(test_result).items()}


def decode_test_result(stored: dict[str, Any]) -> HypothesisTestResult:
    return ColumnTestResult(**{name: _decode(value) for name, value in stored.items()})


def _encode(value: Any) -> Any:
    """Return `value` as JSON. A type that JSON lacks becomes an object, whose key names that type."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, dict):
        return {"dict": _encode([list(item) for item in value.items()])}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if _is_estimator(value):
        return _encode_estimator(value)
    raise ValueError(
        f"A study cannot store {value!r} without pickle. Use a named classifier, or scikit-learn's own classes with "
        "plain parameters."
    )


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [_decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "estimator" in stored:
        return _build_estimator(stored["estimator"], _decode(stored["parameters"]), stored.get("defaults", ()))
    if "tuple" in stored:
        return tuple(_decode(stored["tuple"]))
    if "dict" in stored:
        return dict(_decode(stored["dict"]))
    return np.array(stored["array"])


# scikit-learn's estimators, which must load on whichever release of it is installed


def _is_estimator(value: Any) -> bool:
    return type(value).__module__.startswith("sklearn.") and hasattr(value, "get_params")


def _encode_estimator(estimator: Any) -> dict[str, Any]:
    kind = type(estimator)
    # The names of private modules change between releases.
    public_module = kind.__module__.partition("._")[0]
    declared = signature(kind).parameters
    given = estimator.get_params(deep=False)
    at_default = [name for name in given if name in declared and repr(given[name]) == repr(declared[name].default)]
    return {"estimator": f"{public_module}.{kind.__name__}", "parameters": _encode(given), "defaults": at_default}


def _build_estimator(path: str, parameters: dict[str, Any], at_default: Collection[str]) -> Any:
    """Return the estimator, without any parameter that this release no longer accepts and that nobody had chosen."""
    kind = _estimator_class(path)
    accepted = {}
    for name, value in parameters.items():
        was_chosen = name not in at_default and not legacy.looks_like_default(name, value)
        if _is_accepted(kind, name, parameters):
            accepted[name] = value
        elif was_chosen:
            class_name = path.rpartition(".")[2]
            raise ValueError(
                f"The study's {class_name} has {name}={value!r}, which the installed scikit-learn does not take."
            )
    return kind(**accepted)


def _estimator_class(path: str) -> type:
    """Return the class at `path`, such as "sklearn.svm.SVC". Nothing outside scikit-learn is imported."""
    from sklearn.base import BaseEstimator

    module, _, name = path.rpartition(".")
    kind = None
    if module.startswith("sklearn."):
        with suppress(ImportError):
            kind = getattr(import_module(module), name, None)
    if isinstance(kind, type) and issubclass(kind, BaseEstimator):
        return kind
    raise ValueError(f"The study names {path}, which is not a scikit-learn estimator in the installed release.")


def _is_accepted(kind: type, name: str, parameters: dict[str, Any]) -> bool:
    """Return whether the class takes the parameter `name`. It is tried beside only those that the class needs."""
    declared = signature(kind).parameters
    if name not in declared:
        return False
    tried = {name: parameters[name]}
    for key in parameters.keys() & declared.keys():
        is_needed = declared[key].default is Parameter.empty or _is_estimator(parameters[key])
        if is_needed:
            tried[key] = parameters[key]
    try:
        check_estimator_parameters(kind(**tried))
    except ValueError:
        return False
    return True
