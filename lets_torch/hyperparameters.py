"""Every number that shapes the choice of rows. Only those for covariates can affect the level of a test.

`make results SECTIONS=ablation` changes each in turn, and prints what that does to the power.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Hyperparameters:
    # The columns, as the kernels see them.
    clip: float = 4.0
    """Values are clipped at this many standard deviations, or one far value would draw all the first labels."""
    eigenvalue_power: float = 0.5
    """The linear kernel's prior variance along a principal component is this power of its eigenvalue."""

    # The graph whose eigenvectors mark clusters.
    anchors: int = 256
    nearest_anchors: int = 4
    eigenvectors: int = 16

    # Prior standard deviations, in standard deviations of the label.
    amplitude: float = 0.3
    local_amplitude: float = 0.55
    """This takes the place of `amplitude` in the narrow Gaussian kernels."""
    intercept: float = 0.55
    """All processes share it. One with a narrower intercept would win on that alone while few labels are in."""

    # The squared widths of narrow Gaussian kernels, as quantiles of the squared distance between rows.
    local_widths: tuple[float, ...] = (0.1, 0.02, 0.004)

    # The prior weight of each model, beside 1 for the trend.
    column_weight: float = 0.7
    radius_weight: float = 0.7
    cluster_weight: float = 0.7
    local_weight: float = 0.5
    """This holds for one or two columns. With d of them, it is multiplied by (2 / d)^2."""
    view_weight: float = 4.0
    hint_weight: float = 1.0
    """The hints share this multiple of all the other weights together."""

    # The acquisition function.
    beta: float = 1.8
    """`Adaptive` multiplies it by the share of the budget that is left after the batch."""
    sequential_beta: float = 0.4

    # With covariates. `Matcher` has the formula.
    regressors: int = 3
    """Features are residualised on this many smooth functions for each covariate."""
    cosines: int = 32
    """They follow about as many ups and downs along one covariate, such as seasons or the codes of sites."""
    clear_evidence: float = 3.0
    """The t statistic from which a function's coefficient is not shrunk, when it is taken out of the score."""
    step_evidence: float = 7.0
    """The t statistic from which a feature counts as jumping at a threshold of a covariate."""
    baseline_amplitude: float = 2.0
    """The prior standard deviation of the log-odds that the covariates set."""
    risk_scale: float = 3.0
    pair_penalty: float = 1.0
    balance_penalty: float = 0.15
    added_column_weight: float = 2.0
    """It takes the place of `column_weight`, since what many columns share tends to go with the covariates."""

    # The schedule of `Adaptive`. A study stores its own, so a change here leaves it alone.
    fewest_pairs: int = 2
    """A round has at least this many pairs. Labels are permuted within it, and one pair leaves few ways to do so."""
    weight_growth: float = 0.3
    """A round's weight in the statistic is this power of the number of labels before it."""
    weight_tilt: float = 0.3
    """Within a round, weights fall by this share. Equal ones would tie many permutations, which costs power."""

    def with_covariates(self) -> "Hyperparameters":
        """Return the values for a pool from which covariates were taken out."""
        return replace(self, column_weight=self.added_column_weight)


DEFAULTS = Hyperparameters()
