"""What the benchmarks share: measuring simulated studies one by one, and printing tables."""

from functools import cache, partial, wraps

import numpy as np
from scipy.stats import binom


class Trial:
    """One study of a batch of `trials`, under one design."""

    def __init__(self, trials, number, design, results):
        self.features = trials.samples[number].features
        self.answer = trials.samples[number].answer
        self.ledger = lambda: trials.ledgers(design)[number]
        self.result = lambda: results()[number]


def each_trial(measure):
    """Turn a function of one `Trial` and its design into one of a whole batch, as `measure_trials` takes it."""

    @wraps(measure)
    def of_batch(trials, design):
        results = cache(partial(trials.results, design))
        return [measure(Trial(trials, number, design, results), design) for number in range(len(trials.samples))]

    return of_batch


def header(*titles):
    line(*titles)
    print("|" + "---|" * len(titles))


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def title(design):
    """Return the design as text, with the options that matter here."""
    plain = type(design)(design.budget)
    names = ("rounds", "batch", "spares", "outcome", "stop_early", "confirm", "pvalue")
    changed = [name for name in names if getattr(design, name, None) != getattr(plain, name, None)]
    options = [str(design.budget), *(f"{name}={getattr(design, name)!r}" for name in changed)]
    return f"{type(design).__name__}({', '.join(options)})".replace("'", '"')


def most_by_chance(trials, alpha=0.05):
    """Return the share of false alarms that a valid test exceeds once in a thousand runs."""
    return binom.ppf(0.999, trials, alpha) / trials


def mean_and_error(values):
    """Return the mean of independent values, with its standard error, as text."""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.3f}"
