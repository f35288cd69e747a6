"""The paper's experiments, on fewer budgets than `lets-torch reproduce` runs, and without its appendix."""

from dataclasses import replace
from itertools import product

import torch
from public_data import autoencoder, mnist_codes
from public_data import mnist as mnist_images
from simulating import header, line, most_by_chance

from lets_torch import ThreeStage
from lets_torch.datasets.synthetic import SCALE, DigitMixture, Gaussians
from lets_torch.designs.three_stage import QUERIES
from lets_torch.experiments.paper import breast_cancer, sweep
from lets_torch.experiments.theory import theory
from lets_torch.planning.power import SimulationSettings
from lets_torch.report.experiments import main_figure
from lets_torch.vision.autoencoder import reconstruction_errors

BASE = ThreeStage(400, initial=50, permutations=999, standardize=False)


def compare_queries(name, problems, base, budgets, trials, run):
    """Print each query's mean rate of rejection over the budgets, and draw the errors in `name`.png."""
    cells = []
    for query, budget, pvalue in product(QUERIES, budgets, ("asymptotic", "exact")):
        cells.append((replace(base, query=query, budget=budget, pvalue=pvalue), trials))
    table = sweep(problems, cells, SimulationSettings(run=run))
    main_figure(table).write(run.store.parent / f"{name}.png")
    header("Problem", "p-value", *QUERIES)
    for (problem, pvalue), panel in table.groupby(["problem", "pvalue"], sort=False):
        rates = panel.groupby("query")["rate"].mean()
        line(problem, pvalue, *(f"{rates[query]:.2f}" for query in QUERIES))
    worst = table.loc[table["problem"] == "null", "rate"].max()
    print(f"\nThe most false alarms in one cell are {worst:.3f}, and chance explains {most_by_chance(trials):.3f}.")


def synthetic(run):
    problems = {"location": Gaussians(0.5), "scale": SCALE, "null": Gaussians()}
    compare_queries("synthetic", problems, replace(BASE, classifier="logistic"), (100, 200, 400, 800), 200, run)


def mnist(run):
    codes, digits = mnist_codes()
    test_images, _ = mnist_images(train=False)
    errors = reconstruction_errors(autoencoder(), torch.from_numpy(test_images)[:, None])
    print(f"The autoencoder's mean squared error on the test images is {errors.model:.4f} for each pixel.\n")
    problems = {"mnist": DigitMixture(codes, digits, 0.3), "null": DigitMixture(codes, digits, 0.0)}
    compare_queries("mnist", problems, replace(BASE, classifier="network", initial=100), (150, 200, 400, 800), 100, run)


def clinical(run):
    """Print the power of ADNI's protocol on the breast-cancer data, with the exact p-value, at each budget."""
    table = breast_cancer(SimulationSettings(trials=200, appendix_trials=1, run=run))
    main_cells = table.query("problem != 'null' and classifier == 'logistic' and test == 'friedman-rafsky'")
    powers = main_cells.query("pvalue == 'exact'").pivot(index="budget", columns="query", values="rate")
    header("Labels, of 400", *QUERIES)
    for budget, rates in powers.iterrows():
        line(budget, *(f"{rates[query]:.2f}" for query in QUERIES))


def dimension(run):
    """Print the power with 400 labels and the paper's p-value, as columns of noise are added to a shift."""
    queries = ("bimodal", "passive")
    cells = [(replace(BASE, query=query, pvalue="asymptotic"), 200) for query in queries]
    header("Columns", *queries)
    for columns in (2, 10, 18):
        table = sweep({"location": Gaussians(0.5, columns)}, cells, SimulationSettings(run=run))
        line(columns, *(f"{rate:.2f}" for rate in table["rate"]))


def pvalues(run):
    """Print the false alarms of each kind of p-value, with an SVM and a rare label."""
    design = ThreeStage(100, initial=50, classifier="svm", test="chen-friedman", permutations=999)
    cells = [(replace(design, pvalue=pvalue), 1000) for pvalue in ("asymptotic", "permutation", "exact")]
    table = sweep({"null": Gaussians(0, 10, share=0.15)}, cells, SimulationSettings(run=run))
    header("p-value", "False alarms in 1,000 pools")
    for row in table.itertuples():
        line(row.pvalue, f"{row.rate:.3f}")


def theorems(run):
    """Print the theorems' limits beside simulation, and the error rates that the paper's appendix predicts."""
    tables = theory(SimulationSettings(trials=100, appendix_trials=50, run=run))
    masses = tables["theorem-2"]
    gap = (masses["closed_form"] - masses["linprog"]).abs().max()
    print(f"Theorem 2's closed form differs from a solver's answer by at most {gap:.1g}.\n")
    header("Theorem", "Rows", "Simulated", "Limit")
    limits = tables["limits"]
    for row in limits[limits["rows"] == limits["rows"].max()].itertuples():
        line(row.theorem, f"{row.rows:,}", f"{row.value:.3f}", f"{row.limit:.3f}")
    print()
    header("Training", "Least error on null data", "Greatest")
    for training, errors in tables["training"].groupby("training")["value"]:
        line(training, f"{errors.min():.3f}", f"{errors.max():.3f}")
