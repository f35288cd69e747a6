"""Label-efficient two-sample tests. The names in `__all__` are the public interface; submodules are internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .acquisition.bimodal import bimodal_query
    from .designs.adaptive import Adaptive
    from .designs.sequential import Sequential
    from .designs.three_stage import ThreeStage
    from .experiments.theory import optimal_query_distribution
    from .graphs.graph import Graph
    from .graphs.matching import perfect_matching
    from .graphs.spanning import spanning_tree
    from .inference.permutations import permuted_labels
    from .language.phrases import phrase_scores
    from .language.text_features import text_features
    from .models.network import PosteriorNetwork
    from .planning.plan import Plan, plan
    from .planning.power import PowerEstimate, estimate_power
    from .results import LabelEfficientResult, TwoSampleResult
    from .study.oracle import OracleError, label_efficient_test
    from .study.study import Study
    from .two_sample import two_sample_test
    from .two_sample_graph import graph_test
    from .vision.autoencoder import Autoencoder
    from .vision.embedding import embed, load_autoencoder, train_autoencoder
    from .vision.image_features import image_features

__all__ = [
    "Adaptive",
    "Autoencoder",
    "Graph",
    "LabelEfficientResult",
    "OracleError",
    "Plan",
    "PosteriorNetwork",
    "PowerEstimate",
    "Sequential",
    "Study",
    "ThreeStage",
    "TwoSampleResult",
    "bimodal_query",
    "embed",
    "estimate_power",
    "graph_test",
    "image_features",
    "label_efficient_test",
    "load_autoencoder",
    "optimal_query_distribution",
    "perfect_matching",
    "permuted_labels",
    "phrase_scores",
    "plan",
    "spanning_tree",
    "text_features",
    "train_autoencoder",
    "two_sample_test",
]

# Loaded on first use, so that importing the package costs neither torch nor Lightning.
_MODULES = {
    "acquisition.bimodal": ["bimodal_query"],
    "designs.adaptive": ["Adaptive"],
    "designs.sequential": ["Sequential"],
    "designs.three_stage": ["ThreeStage"],
    "planning.plan": ["Plan", "plan"],
    "planning.power": ["PowerEstimate", "estimate_power"],
    "experiments.theory": ["optimal_query_distribution"],
    "graphs.graph": ["Graph"],
    "graphs.matching": ["perfect_matching"],
    "graphs.spanning": ["spanning_tree"],
    "inference.permutations": ["permuted_labels"],
    "language.phrases": ["phrase_scores"],
    "language.text_features": ["text_features"],
    "models.network": ["PosteriorNetwork"],
    "two_sample": ["two_sample_test"],
    "two_sample_graph": ["graph_test"],
    "vision.autoencoder": ["Autoencoder"],
    "vision.image_features": ["image_features"],
    "vision.embedding": ["embed", "load_autoencoder", "train_autoencoder"],
    "results": ["LabelEfficientResult", "TwoSampleResult"],
    "study.oracle": ["OracleError", "label_efficient_test"],
    "study.study": ["Study"],
}


def __getattr__(name: str) -> Any:
    """Return a public name, after importing its module."""
    for module, names in _MODULES.items():
        if name in names:
            value = getattr(import_module(f".{module}", __name__), name)
            globals()[name] = value
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
