"""A fitted scikit-learn classifier behind the preprocessing of its rows."""

from sklearn.pipeline import Pipeline


class FittedPipeline(Pipeline):
    """Its steps were fitted beforehand. A plain one would ask the last, and fail if that is no `BaseEstimator`."""

    def __sklearn_is_fitted__(self) -> bool:
        return True
