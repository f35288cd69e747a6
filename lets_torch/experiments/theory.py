"""The paper's theorems and its appendix on online training, against simulation."""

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
from ..planning.power import Effort, run_tasks
from ..seeds import stream
from ..study.oracle import label_efficient_test
from ..two_sample import two_sample_test

_SHIFT = 0.5
_PRIORS = (0.2, 0.4, 0.6)
_TWO_POINT_POSTERIORS = np.array([0.1, 0.9])


def optimal_query_distribution(posterior: Any, prior: float) -> np.ndarray:
    """Theorem 2: the distribution over rows that makes the fewest cut edges while keeping the class prior.

    Parameters
    ----------
    posterior : array (n,)
        Each row's probability of one class.
    prior : float
        That class's share.

    Returns
    -------
    array (n,)
        The q that maximises sum(q posterior^2) subject to sum(q posterior) = prior. All its mass lies on the two most
        extreme rows.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.optimal_query_distribution([0.0, 0.4, 1.0], 0.25).tolist()
    [0.75, 0.0, 0.25]
    """
    values = np.asarray(posterior, float)
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError("posterior must be a vector of probabilities.")
    least, most = values.min(), values.max()
    if not least <= prior <= most:
        raise ValueError(f"No mixture of posteriors between {least:g} and {most:g} has the prior {prior:g}.")
    masses, share = np.zeros(len(values)), (prior - least) / (most - least) if most > least else 1.0
    masses[values.argmin()] += 1 - share
    masses[values.argmax()] += share
    return masses


def theory(effort: Effort) -> dict[str, pd.DataFrame]:
    sizes = (50, 200, 800) if effort.quick else (50, 200, 800, 3200, 12800)
    limits = partial(_limits, sizes, effort.run.device)
    return {
        "queries": queried_points(effort.run.seed, effort.run.device),
        "theorem-2": closed_form_against_solver(effort.run.seed),
        "limits": _averaged("limits", limits, effort.trials, effort, ["theorem", "rows"]),
        "training": _averaged(
            "training", _error_rates, effort.appendix_trials, effort, ["training", "query", "budget"]
        ),
    }


def _averaged(name: str, trial: Any, trials: int, effort: Effort, keys: list[str]) -> pd.DataFrame:
    """Means over trials, with a normal 95% interval for `value`."""
    run, tables = effort.run, {}
    answers = run_tasks(partial(trial, run.seed), range(trials), n_jobs=run.processes, scheduler=run.scheduler)
    for number, rows in answers:
        tables[number] = pd.DataFrame(rows)
        if effort.progress:
            effort.progress(name, len(tables), trials)
    groups = pd.concat(tables[number] for number in range(trials)).groupby(keys, sort=False)
    means, margins = groups.mean(), 1.96 * groups["value"].sem().fillna(0)
    return means.assign(low=means["value"] - margins, high=means["value"] + margins, trials=trials).reset_index()


def queried_points(seed: int, device: Device = None) -> pd.DataFrame:
    features, labels = Gaussians(_SHIFT)(stream(seed, "picture"))
    tables = []
    for query in QUERIES:
        design = ThreeStage(400, initial=50, query=query)
        result = label_efficient_test(features, labels.__getitem__, design, seed=seed, device=device)
        stage = np.zeros(len(labels), int)
        stage[result.queried[:50]], stage[result.queried[50:]] = 1, 2
        columns = {"query": query, "x": features[:, 0], "y": features[:, 1], "label": labels, "stage": stage}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def _posterior(first_coordinate: Any) -> Any:
    return special.expit(-2 * _SHIFT * first_coordinate)


def closed_form_against_solver(seed: int) -> pd.DataFrame:
    posterior = np.sort(_posterior(Gaussians(_SHIFT, size=200)(stream(seed, "programme"))[0][:, 0]))
    tables = []
    for prior in _PRIORS:
        solved = optimize.linprog(-(posterior**2), A_eq=[posterior, np.ones_like(posterior)], b_eq=[prior, 1]).x
        masses = {"closed_form": optimal_query_distribution(posterior, prior), "linprog": solved}
        tables.append(pd.DataFrame({"prior": prior, "posterior": posterior} | masses))
    return pd.concat(tables)


def _limits(sizes: tuple[int, ...], device: Device, seed: int, trial: int) -> list[dict[str, Any]]:
    """With equal groups, 2uv is 1/2 and the constant A_d drops out of Theorem 1."""

    def cut_density(x: float) -> float:
        density = (stats.norm.pdf(x, -_SHIFT) + stats.norm.pdf(x, _SHIFT)) / 2
        return 2 * _posterior(x) * (1 - _posterior(x)) * density

    rng, rows = stream(seed, "limits", trial), []
    first_limit = (integrate.fixed_quad(cut_density, -8, 8, n=100)[0] - 0.5) / 0.5
    masses = optimal_query_distribution(_TWO_POINT_POSTERIORS, 0.5)
    third_limit = masses @ (2 * _TWO_POINT_POSTERIORS * (1 - _TWO_POINT_POSTERIORS)) - 0.5
    for n in sizes:
        features, labels = Gaussians(_SHIFT, size=n)(rng)
        groups = features[labels == 0], features[labels == 1]
        score = two_sample_test(*groups, pvalue="asymptotic", seed=trial, device=device).statistic
        rows.append({"theorem": 1, "rows": n, "value": score / np.sqrt(n), "limit": first_limit})
        # A little noise spares the tree thousands of ties, and changes no edge's chance of being cut.
        modes = rng.choice(2, n, p=masses)
        labels = rng.random(n) < _TWO_POINT_POSTERIORS[modes]
        ends = labels[spanning_tree(modes + 1e-3 * rng.random(n), seed=trial, device=device).edges.cpu().numpy()]
        excess = (ends[:, 0] != ends[:, 1]).sum() - 2 * labels.sum() * (~labels).sum() / n
        rows.append({"theorem": 3, "rows": n, "value": excess / n, "limit": third_limit})
    return rows


def _error_rates(seed: int, trial: int) -> list[dict[str, Any]]:
    """On null data: a logistic model's error on the rows not yet labelled, fitted once or again every 50 labels."""
    features, labels = Gaussians()(stream(seed, "training", trial))
    first_model, rows = LogisticRegression().fit(features[:50], labels[:50]), []
    for training, query in product(("one-time", "online"), ("passive", "certainty", "bimodal")):
        left, scores = np.arange(len(labels)) >= 50, first_model.decision_function(features)
        for budget in range(100, 1801, 50):
            candidates = np.flatnonzero(left)
            if query != "passive":
                ranks = np.argsort(-abs(scores[left]) if query == "certainty" else scores[left])
                candidates = np.roll(candidates[ranks], 25 * (query == "bimodal"))
            left[candidates[:50]] = False
            if training == "online":
                scores = LogisticRegression().fit(features[~left], labels[~left]).decision_function(features)
            if budget % 200 == 0:
                error = ((scores[left] > 0) != labels[left]).mean()
                rows.append({"training": training, "query": query, "budget": budget, "value": error})
    return rows
