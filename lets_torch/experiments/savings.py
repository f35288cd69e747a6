"""How many labels each design saves, on the named problems."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer

from ..datasets.synthetic import SCALE, Checkerboard, DigitMixture, Gaussians, HiddenCore, Subsample
from ..planning.curves import METHODS, default_budgets, power_curves
from ..planning.power import Draw, SimulationSettings
from .paper import digit_pool_size


def label_savings(settings: SimulationSettings, codes: np.ndarray, digits: np.ndarray) -> pd.DataFrame:
    """Return each method's power on each problem, at rising budgets until it reaches 80%.

    `codes` (n, d) are the features of the images that show the `digits` (n,).
    """
    cancer = load_breast_cancer()
    size = digit_pool_size(digits)
    # Each with the largest budget to try.
    problems: dict[str, tuple[Draw, int]] = {
        "mnist(30%)": (DigitMixture(codes, digits, 0.3, size), size),
        "mnist(10%)": (DigitMixture(codes, digits, 0.1, size), size),
        "shift(0.2, 2)": (Gaussians(0.2, 2), 2000),
        "shift(0.5, 18)": (Gaussians(0.5, 18), 2000),
        "scale": (SCALE, 2000),
        "breast cancer": (Subsample(cancer.data, cancer.target, (150, 250)), 400),
        "checkerboard": (Checkerboard(), 2000),
        "hidden core": (HiddenCore(), 450),
    }
    most_labels = 80 if settings.quick else 1280
    curves = []
    for name, (draw, largest) in problems.items():
        budgets = default_budgets(min(largest, most_labels))
        curves.append(power_curves(name, draw, METHODS, budgets, settings, enough=0.8))
    return pd.concat(curves)
