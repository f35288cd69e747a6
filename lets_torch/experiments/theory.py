"""The paper's theorems and its appendix on online training, against simulation."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats
from sklearn.linear_model import LogisticRegression

from ..datasets.synthetic import Gaussians
from ..designs.three_stage import QUERIES, ThreeStage
from ..devices import Device
from ..graphs.spanning import spanning_tree
from ..notes import DiagnosticWarning
from ..planning.power import SimulationSettings, run_tasks
from ..seeds import stream
from ..study.oracle import label_efficient_test
from ..two_sample import two_sample_test

_SHIFT = 0.5
_PRIORS = (0.2, 0.4, 0.6)
_TWO_POINT_POSTERIORS = np.array([0.1, 0.9])
# The labels of the first stage, and of each further batch in online training.
_BATCH = 50


def optimal_query_distribution(posterior: Any, prior: float) -> np.ndarray:
    """Return the best distribution from which to draw rows for labelling, by Theorem 2 of the paper.

    Among those that keep the share of each class, it leads to the fewest edges between the two groups.

    Parameters
    ----------
    posterior : array (n,)
        Each row's probability of one class.
    prior : float
        The share of that class among all rows.

    Returns
    -------
    array (n,)
        The probabilities q that maximise ``sum(q * posterior**2)`` subject to ``sum(q * posterior) = prior``. Only the
        rows with the highest and the lowest posterior get any.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.optimal_query_distribution([0.0, 0.4, 1.0], 0.25).tolist()
    [0.75, 0.0, 0.25]
    """
    values = np.asarray(posterior, float)
    are_probabilities = ((values >= 0) & (values <= 1)).all()
    if values.ndim != 1 or not len(values) or not are_probabilities:
        raise ValueError("posterior must be a vector of probabilities.")
    least = values.min()
    most = values.max()
    if not least <= prior <= most:
        raise ValueError(f"No mixture of posteriors between {least:g} and {most:g} has the prior {prior:g}.")
    share = (prior - least) / (most - least) if most > least else 1.0
    masses = np.zeros(len(values))
    masses[values.argmin()] += 1 - share
    masses[values.argmax()] += share
    return masses


def theory(settings: SimulationSettings) -> dict[str, pd.DataFrame]:
    """Return four tables by name: the rows of each query, Theorem 2, Theorems 1 and 3, and online training."""
    sizes = (50, 200, 800) if settings.quick else (50, 200, 800, 3200, 12800)
    limits = partial(_limits, sizes, settings.run.device)
    training_keys = ["training", "query", "budget"]
    return {
        "queries": queried_points(settings.run.seed, settings.run.device),
        "theorem-2": closed_form_against_solver(settings.run.seed),
        "limits": _averaged("limits", limits, settings.trials, settings, ["theorem", "rows"]),
        "training": _averaged("training", _error_rates, settings.appendix_trials, settings, training_keys),
    }


def _averaged(
    name: str,
    trial: Callable[[int, int], list[dict[str, Any]]],
    trials: int,
    settings: SimulationSettings,
    keys: list[str],
) -> pd.DataFrame:
    """Return the means over trials for each value of the `keys`, with a normal 95% interval for the column "value".

    `trial` takes the seed and the trial's number, and returns the rows of a table.
    """
    run = settings.run
    tables = {}
    answers = run_tasks(partial(trial, run.seed), range(trials), n_jobs=run.processes, scheduler=run.scheduler)
    for number, rows in answers:
        tables[number] = pd.DataFrame(rows)
        if settings.progress:
            settings.progress(name, len(tables), trials)
    groups = pd.concat(tables[number] for number in range(trials)).groupby(keys, sort=False)
    means = groups.mean()
    margins = 1.96 * groups["value"].sem().fillna(0)
    return means.assign(low=means["value"] - margins, high=means["value"] + margins, trials=trials).reset_index()


def queried_points(seed: int, device: Device = None) -> pd.DataFrame:
    """Return, for each query, the rows of one pool with the stage that labelled them, or 0 if none did."""
    features, labels = Gaussians(_SHIFT)(stream(seed, "picture"))
    tables = []
    for query in QUERIES:
        design = ThreeStage(400, initial=_BATCH, query=query)
        result = label_efficient_test(features, labels.take, design, seed=seed, device=device)
        stage = np.zeros(len(labels), int)
        stage[result.queried[:_BATCH]] = 1
        stage[result.queried[_BATCH:]] = 2
        columns = {"query": query, "x": features[:, 0], "y": features[:, 1], "label": labels, "stage": stage}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def _posterior(first_coordinate: Any) -> Any:
    """Return the true probability of group 0 in `Gaussians(_SHIFT)`."""
    return special.expit(-2 * _SHIFT * first_coordinate)


def closed_form_against_solver(seed: int) -> pd.DataFrame:
    """Return each row's mass by Theorem 2, and by a solver of its linear programme, for three priors."""
    features, _ = Gaussians(_SHIFT, size=200)(stream(seed, "programme"))
    posterior = np.sort(_posterior(features[:, 0]))
    tables = []
    for prior in _PRIORS:
        solved = optimize.linprog(-(posterior**2), A_eq=[posterior, np.ones_like(posterior)], b_eq=[prior, 1]).x
        masses = {"closed_form": optimal_query_distribution(posterior, prior), "linprog": solved}
        tables.append(pd.DataFrame({"prior": prior, "posterior": posterior} | masses))
    return pd.concat(tables)


def _limits(sizes: tuple[int, ...], device: Device, seed: int, trial: int) -> list[dict[str, Any]]:
    """Return, for pools of each of the `sizes`, the statistics of Theorems 1 and 3 beside their limits."""
    rng = stream(seed, "limits", trial)
    first_limit = _limit_of_theorem_1()
    masses = optimal_query_distribution(_TWO_POINT_POSTERIORS, 0.5)
    third_limit = masses @ (2 * _TWO_POINT_POSTERIORS * (1 - _TWO_POINT_POSTERIORS)) - 0.5
    rows = []
    for n in sizes:
        features, labels = Gaussians(_SHIFT, size=n)(rng)
        groups = features[labels == 0], features[labels == 1]
        # These rows are independent, so a warning about them would be a chance finding.
        with warnings.catch_warnings(action="ignore", category=DiagnosticWarning):
            result = two_sample_test(*groups, pvalue="asymptotic", seed=trial, device=device)
        rows.append({"theorem": 1, "rows": n, "value": result.statistic / np.sqrt(n), "limit": first_limit})

        modes = rng.choice(2, n, p=masses)
        labels = rng.random(n) < _TWO_POINT_POSTERIORS[modes]
        # A little noise spares the tree thousands of ties, and changes no edge's chance of being cut.
        edges = spanning_tree(modes + 1e-3 * rng.random(n), seed=trial, device=device).edges.cpu().numpy()
        cut_edges = (labels[edges[:, 0]] != labels[edges[:, 1]]).sum()
        expected = 2 * labels.sum() * (~labels).sum() / n
        rows.append({"theorem": 3, "rows": n, "value": (cut_edges - expected) / n, "limit": third_limit})
    return rows


def _limit_of_theorem_1() -> float:
    """Return the limit of the statistic over sqrt(n). With equal groups, 2uv is 1/2 and the constant A_d drops out."""

    def cut_density(x: float) -> float:
        density = (stats.norm.pdf(x, -_SHIFT) + stats.norm.pdf(x, _SHIFT)) / 2
        return 2 * _posterior(x) * (1 - _posterior(x)) * density

    cut_share, _ = integrate.fixed_quad(cut_density, -8, 8, n=100)
    return (cut_share - 0.5) / 0.5


def _error_rates(seed: int, trial: int) -> list[dict[str, Any]]:
    """Return a logistic model's error on the unlabelled rows of null data, if it is fitted once or after each batch."""
    features, labels = Gaussians()(stream(seed, "training", trial))
    first_model = LogisticRegression().fit(features[:_BATCH], labels[:_BATCH])
    rows = []
    for training, query in product(("one-time", "online"), ("passive", "certainty", "bimodal")):
        is_labelled = np.arange(len(labels)) < _BATCH
        scores = first_model.decision_function(features)
        for budget in range(2 * _BATCH, 1801, _BATCH):
            is_labelled[_next_batch(query, np.flatnonzero(~is_labelled), scores)] = True
            if training == "online":
                model = LogisticRegression().fit(features[is_labelled], labels[is_labelled])
                scores = model.decision_function(features)
            if budget % 200 == 0:
                is_wrong = (scores > 0) != labels
                error = is_wrong[~is_labelled].mean()
                rows.append({"training": training, "query": query, "budget": budget, "value": error})
    return rows


def _next_batch(query: str, candidates: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the rows among the `candidates` that the `query` labels next, given the log-odds `scores` of all rows."""
    if query == "passive":
        return candidates[:_BATCH]
    if query == "certainty":
        return candidates[np.argsort(-abs(scores[candidates]))[:_BATCH]]
    ordered = candidates[np.argsort(scores[candidates])]
    return np.concatenate([ordered[: _BATCH // 2], ordered[-_BATCH // 2 :]])
