"""A fitted scikit-learn classifier behind the preprocessing of its rows."""

from sklearn.pipeline import Pipeline


class FittedPipeline(Pipeline):
    """A pipeline whose steps were fitted beforehand.

    A plain `Pipeline` asks its last step whether it is fitted, and fails if that step is not a `BaseEstimator`.
    """

    def __sklearn_is_fitted__(self) -> bool:
        return True
