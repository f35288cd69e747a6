"""Tell a function that builds a network from the other kinds of `classifier`, without loading torch."""

from typing import Any


def builds_layers(classifier: Any) -> bool:
    """Return whether `classifier` is a function or class that is called with the number of features.

    An estimator has `fit`. A module that is already built is callable too, but it takes rows.
    """
    is_built = hasattr(classifier, "forward") and not isinstance(classifier, type)
    return callable(classifier) and not hasattr(classifier, "fit") and not is_built
