"""The designs on public tables with natural labels, in pools of 2,000 random rows."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import fisher_exact
from simulating import RealTable, header, line, main, title
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from lets_torch import Adaptive, ThreeStage
from lets_torch.experiments.planning import default_budgets, labels_needed, power_curves
from lets_torch.experiments.power import PowerEstimate, simulate
from lets_torch.experiments.sweep import Effort, rate_columns

TRIALS = 200
BUDGETS = {
    "wilms": 20,
    "rotterdam_er": 160,
    "thyroid_tsh": 320,
    "caravan": 112,
    "nmes_counts": 112,
    "higgs": 28,
    "tox21_are": 112,
    "hiv_screen": 80,
}
TABLES = [*BUDGETS, "flchain", "mammography", "review_embeddings"]
adaptive = partial(Adaptive, permutations=999)


def table(data_dir, name, **options):
    return RealTable(data_dir / "real" / f"{name}.npz", **options)


def power(run, data_dir):
    header("Table", "Labels", "Power (95% interval)")
    powers = []
    for name, budget in BUDGETS.items():
        (found,) = simulate(table(data_dir, name), [(adaptive(budget), TRIALS)], run)
        powers.append(found.power)
        line(name, budget, "{:.2f} ({:.2f} to {:.2f})".format(found.power, *found.interval))
    line("mean", "", f"{np.mean(powers):.3f}")


def options(run, data_dir):
    header("Table", "Given", "Design", "Power", "Mean labels")
    cases = [("rotterdam_er", "the assay's values", {"labels": "values"}, [adaptive(160, outcome="numeric")])]
    for name in ("rotterdam_er", "caravan"):
        hints = {"nothing": None, "its hint": 1, "its hint, reversed": -1, "a random hint": "random"}
        cases += [(name, given, {"hint": hint}, [adaptive(60)]) for given, hint in hints.items()]
    cases.append(("rotterdam_er", "200 earlier labels", {"earlier": 200}, [adaptive(60)]))
    cases.append(("wilms", "nothing", {}, [adaptive(40), adaptive(40, stop_early=True)]))
    for name, given, facts, designs in cases:
        estimates = simulate(table(data_dir, name, **facts), [(design, TRIALS) for design in designs], run)
        for design, found in zip(designs, estimates, strict=True):
            line(name, given, title(design), f"{found.power:.2f}", f"{found.mean_labels:.0f}")


def ridge_pvalue(features, labels, rng):
    """A permutation test of how well a ridge regression fits the labels, by their quadratic form in its hat matrix."""
    rows = (features - features.mean(0)) / np.maximum(features.std(0), 1e-9)
    gram = rows @ rows.T
    hat = np.linalg.solve(gram + rows.shape[1] * np.eye(len(rows)), gram)
    shuffled = np.vstack([labels, rng.permuted(np.tile(labels, (199, 1)), axis=1)]) - labels.mean()
    fits = (shuffled @ hat * shuffled).sum(1)
    return (fits >= fits[0] - 1e-9).mean()


def cross_fitted_score(features, labels):
    """The better of a linear model and a forest, each row scored by a fit to four fifths of the whole table."""
    models = [
        make_pipeline(StandardScaler(), LogisticRegression(C=0.01, max_iter=300)),
        ExtraTreesClassifier(60, min_samples_leaf=5, random_state=0),
    ]
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    scores = [cross_val_predict(model, features, labels, cv=folds, method="predict_proba")[:, 1] for model in models]
    return max(scores, key=partial(roc_auc_score, labels))


def reference_curves(name, data_dir, seed):
    """The ridge test on random rows, and Fisher's test of the two ends of a score that knows the other labels."""
    stored, rng = np.load(data_dir / "real" / f"{name}.npz"), np.random.default_rng(seed)
    features, labels = stored["features"].astype(float), stored["labels"]
    score = cross_fitted_score(features, labels)

    def ridge(budget):
        rows = rng.choice(len(labels), budget, replace=False)
        return ridge_pvalue(features[rows], labels[rows], rng)

    def limit(budget):
        pool = rng.choice(len(labels), 2000, replace=False)
        rising = labels[pool[score[pool].argsort()]]
        high, low = rising[-(budget // 2) :], rising[: budget // 2]
        return fisher_exact([np.bincount(low, minlength=2), np.bincount(high, minlength=2)], "greater").pvalue

    for method, test in {"ridge": ridge, "limit": limit}.items():
        for budget in [8, 10, *default_budgets(640)]:
            found = PowerEstimate.of(np.array([test(budget) for _ in range(TRIALS)]), np.array([budget]), 0.05)
            yield {"problem": name, "method": method, "budget": budget} | rate_columns(found)
            if found.power >= 0.8:
                break


def needed(run, data_dir):
    methods = {"energy": partial(ThreeStage, query="passive", test="energy", permutations=199), "Adaptive": adaptive}
    header("Table", "Random rows, best test", "`Adaptive`", "Limit")
    for name in TABLES:
        curves = power_curves(name, table(data_dir, name), methods, default_budgets(640), Effort(TRIALS, run=run), 0.72)
        curves = pd.concat([curves, pd.DataFrame(reference_curves(name, data_dir, run.seed))])
        found = labels_needed(curves, 0.8).set_index("method")
        found.loc["random"] = found.loc[found["labels"][["energy", "ridge"]].fillna(np.inf).idxmin()]
        line(name, *(amount(found.loc[method]) for method in ("random", "Adaptive", "limit")))


def amount(row):
    if np.isnan(row["labels"]):
        return f"> {row['most_tried']:.0f}"
    return f"{'<= ' if row['labels'] <= row['fewest_tried'] else ''}{row['labels']:.0f}"


if __name__ == "__main__":
    main(__doc__, {"power": power, "options": options, "needed": needed})
