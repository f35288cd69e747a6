"""Designs and verdicts as JSON. A study holds no pickle, and opening one runs no code of its choosing."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.sequential import Sequential
from ..designs.slots import BettingSchedule, Layout, RoundSchedule
from ..designs.three_stage import ThreeStage
from ..inference.significance import ColumnTestResult, HypothesisTestResult
from ..models.builders import builds_layers
from ..version import __version__
from .estimators import build_estimator, estimator_name, is_estimator, parameters_at_default

DESIGNS: dict[str, type[Design]] = {design.name: design for design in (ThreeStage, Adaptive, Sequential)}


def software_versions() -> dict[str, str]:
    from importlib.metadata import version

    return {"lets_torch": __version__} | {name: version(name) for name in ("torch", "numpy", "scipy", "scikit-learn")}


def encode_design(design: Design) -> dict[str, Any]:
    """Every option is written out, so that a later change of defaults leaves the study alone."""
    if builds_layers(design.classifier):
        raise ValueError(
            "A stored study keeps no pickles, so it cannot keep a function as its classifier. Use "
            "classifier='network', or give the function to label_efficient_test."
        )
    return {"name": design.name, "options": {item.name: _encode(getattr(design, item.name)) for item in fields(design)}}


def decode_design(stored: dict[str, Any], **replacements: Any) -> Design:
    options = {name: _decode(value) for name, value in stored["options"].items() if name not in replacements}
    return DESIGNS[stored["name"]](**options, **replacements)


def decode_layout(stored: dict[str, Any], schedule: dict[str, Any] | None) -> Layout:
    kind: type[Any] = RoundSchedule if "weights" in (schedule or {}) else BettingSchedule
    sizes: dict[str, Any] = {name: tuple(stored[name]) for name in ("sizes", "reserve")}
    return Layout(**stored | sizes, schedule=None if schedule is None else kind(**schedule))


def classifier_name(stored: dict[str, Any]) -> str:
    classifier = stored["options"]["classifier"]
    return classifier if isinstance(classifier, str) else classifier["estimator"].rsplit(".", 1)[1]


def encode_test_result(test_result: HypothesisTestResult) -> dict[str, Any]:
    return {name: _encode(value) for name, value in vars(test_result).items()}


def decode_test_result(stored: dict[str, Any]) -> HypothesisTestResult:
    return ColumnTestResult(**{name: _decode(value) for name, value in stored.items()})


def _encode(value: Any) -> Any:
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
    if is_estimator(value):
        parameters = _encode(value.get_params(deep=False))
        return {"estimator": estimator_name(value), "parameters": parameters, "defaults": parameters_at_default(value)}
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
        return build_estimator(stored["estimator"], _decode(stored["parameters"]), stored.get("defaults", ()))
    ((kind, items),) = stored.items()
    return np.array(items) if kind == "array" else {"tuple": tuple, "dict": dict}[kind](_decode(items))
