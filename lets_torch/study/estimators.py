"""A scikit-learn classifier from its stored parameters, on whichever release of scikit-learn is installed."""

import inspect
from collections.abc import Collection
from importlib import import_module
from typing import Any

# Format 1 did not record which parameters were at their defaults, and a release that drops one forgets its default.
_USUAL_DEFAULTS = (None, False, "auto", "deprecated", "warn")
_KNOWN_DEFAULTS = {"penalty": "l2", "algorithm": "SAMME.R", "criterion": "friedman_mse"}


def is_estimator(value: Any) -> bool:
    return type(value).__module__.startswith("sklearn.") and hasattr(value, "get_params")


def estimator_name(estimator: Any) -> str:
    """Private module names change between scikit-learn's releases."""
    return f"{type(estimator).__module__.split('._')[0]}.{type(estimator).__name__}"


def parameters_at_default(estimator: Any) -> list[str]:
    declared = inspect.signature(type(estimator)).parameters
    given = estimator.get_params(deep=False)
    return [name for name in given if name in declared and repr(given[name]) == repr(declared[name].default)]


def _looks_default(name: str, value: Any) -> bool:
    defaults = [*_USUAL_DEFAULTS, _KNOWN_DEFAULTS.get(name)]
    return any(type(value) is type(default) and value == default for default in defaults)


def _is_accepted(kind: type, name: str, value: Any) -> bool:
    if name not in inspect.signature(kind).parameters:
        return False
    if not hasattr(kind, "_parameter_constraints"):
        return True
    from sklearn.utils._param_validation import validate_parameter_constraints

    try:
        validate_parameter_constraints(kind._parameter_constraints, {name: value}, kind.__name__)
    except ValueError:
        return False
    return True


def build_estimator(path: str, parameters: dict[str, Any], at_default: Collection[str]) -> Any:
    """A parameter that this release no longer accepts is left out, provided that nobody had chosen its value."""
    from sklearn.base import BaseEstimator

    module, name = path.rsplit(".", 1)
    try:
        kind = getattr(import_module(module), name, None) if module.startswith("sklearn.") else None
    except ImportError:
        kind = None
    if not (isinstance(kind, type) and issubclass(kind, BaseEstimator)):
        raise ValueError(f"The study names {path}, which is not a scikit-learn estimator in the installed release.")
    accepted = {key: value for key, value in parameters.items() if _is_accepted(kind, key, value)}
    for key, value in parameters.items():
        if key not in accepted and key not in at_default and not _looks_default(key, value):
            raise ValueError(f"The study's {name} has {key}={value!r}, which the installed scikit-learn does not take.")
    return kind(**accepted)
