"""Designs and verdicts as JSON. A study holds no pickle, and opening one runs no code of its choosing."""

from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.sequential import Sequential
from ..designs.three_stage import ThreeStage
from ..inference.outcome import Outcome

DESIGNS: dict[str, type[Design]] = {design.name: design for design in (ThreeStage, Adaptive, Sequential)}


def encode_design(design: Design) -> dict[str, Any]:
    """Every option is written out, so that a later change of defaults leaves the study alone."""
    return {"name": design.name, "options": {item.name: _encode(getattr(design, item.name)) for item in fields(design)}}


def decode_design(stored: dict[str, Any]) -> Design:
    return DESIGNS[stored["name"]](**{name: _decode(value) for name, value in stored["options"].items()})


def encode_outcome(outcome: Outcome) -> dict[str, Any]:
    return {name: _encode(value) for name, value in vars(outcome).items()}


def decode_outcome(stored: dict[str, Any]) -> Outcome:
    return Outcome(**{name: _decode(value) for name, value in stored.items()})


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
    if isinstance(value, BaseEstimator) and type(value).__module__.startswith("sklearn."):
        # Private module names change between scikit-learn's releases.
        module = type(value).__module__.split("._")[0]
        return {"estimator": f"{module}.{type(value).__name__}", "parameters": _encode(value.get_params(deep=False))}
    raise ValueError(
        f"A study cannot store {value!r} without pickle. Use a named classifier, or scikit-learn's own classes with "
        "plain parameters."
    )


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [_decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "estimator" not in stored:
        ((kind, items),) = stored.items()
        return np.array(items) if kind == "array" else {"tuple": tuple, "dict": dict}[kind](_decode(items))
    module, name = stored["estimator"].rsplit(".", 1)
    found = getattr(import_module(module), name, None) if module.startswith("sklearn.") else None
    if not (isinstance(found, type) and issubclass(found, BaseEstimator)):
        raise ValueError(f"The study names {stored['estimator']}, which is not a scikit-learn estimator.")
    return found(**_decode(stored["parameters"]))
