"""Simulate the level and the power of the designs. Finished trials are kept in --store, so a run can be resumed."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import binom
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.tree import DecisionTreeClassifier

from lets_torch import Adaptive, Sequential, ThreeStage
from lets_torch.experiments.mnist import load_mnist
from lets_torch.experiments.planning import METHODS
from lets_torch.experiments.power import Run, simulate
from lets_torch.experiments.synthetic import SCALE, DigitMixture, Gaussians, Subsample


@dataclass(frozen=True)
class Null:
    """Labels that ignore the features. With `levels`, two columns take that many values each, so rows repeat."""

    share: float = 0.5
    levels: int = 0
    by_group: bool = False
    size: int = 200

    def __call__(self, rng):
        features, labels = Gaussians(0, 5, size=self.size, share=self.share)(rng)
        if self.levels:
            features = rng.integers(self.levels, size=(self.size, 2))
        return features, np.sort(labels) if self.by_group else labels


def questionnaire(rng):
    """Thirty answers from 1 to 5 and a skewed income. Three answers are a little higher in group 1."""
    features, labels = Gaussians(0, 31)(rng)
    features[:, :3] += 0.5 * labels[:, None]
    return np.column_stack([np.rint(features[:, :30] + 3).clip(1, 5), np.exp(10 + features[:, 30])]), labels


def level(run: Run) -> None:
    print("| Design | Null pool | Trials | Rejected at 0.05 (bound) | At 0.01 (bound) |\n|---|---|---|---|---|")

    def report(name, draw, cells):
        for (design, trials), estimate in zip(cells, simulate(draw, cells, run), strict=True):
            rates = [
                f"{(estimate.pvalues <= alpha).mean():.4f} ({binom.ppf(0.999, trials, alpha) / trials:.4f})"
                for alpha in (0.05, 0.01)
            ]
            print(f"| {type(design).__name__} | {name} | {trials:,} | {' | '.join(rates)} |", flush=True)

    three_stage = {
        "balanced": Null(size=2000),
        "15% ones": Null(0.15, size=2000),
        "3 x 3 grid, sorted by group": Null(levels=3, by_group=True, size=2000),
    }
    for name, draw in three_stage.items():
        report(name, draw, [(ThreeStage(100), 2000)])
    cells = [
        (ThreeStage(100, classifier="svm", test="chen-friedman", pvalue=p), 2000) for p in ("exact", "permutation")
    ]
    report("15% ones, SVM, Chen-Friedman: exact, then permutation", Gaussians(0, 10, share=0.15), cells)
    cases = {
        "balanced": (Null(), "kernel"),
        "10% ones": (Null(0.1), "kernel"),
        "duplicated rows": (Null(levels=5), "kernel"),
        "sorted by group, 3 x 3 grid": (Null(levels=3, by_group=True), "kernel"),
        "unpruned decision tree": (Null(), DecisionTreeClassifier()),
    }
    for name, (draw, classifier) in cases.items():
        # Sequential looks after every batch. Stopping at 0.01 leaves a p-value that answers for both levels.
        sequential = Sequential(60, classifier=classifier, alpha=0.01)
        report(name, draw, [(Adaptive(60, classifier=classifier, permutations=999), 5000), (sequential, 5000)])


def power(run: Run, data_dir: Path) -> None:
    stored = np.load(data_dir / "mnist28.npz")
    mnist30, mnist10 = (DigitMixture(stored["features"], stored["digits"], foreign) for foreign in (0.3, 0.1))
    cases = {
        "mnist(30%)": (mnist30, [ThreeStage(150, initial=100), Adaptive(50), Sequential(1000)]),
        "mnist(10%)": (mnist10, [Adaptive(100)]),
        "shift(0.2, 2)": (Gaussians(0.2, 2), [Adaptive(100), Sequential(1000)]),
        "scale": (SCALE, [ThreeStage(100, initial=50), Adaptive(50)]),
    }
    print("| Problem | Design | Power (95% interval) | Mean labels (standard error) |\n|---|---|---|---|")
    for name, (draw, designs) in cases.items():
        for design, found in zip(designs, simulate(draw, [(design, 1000) for design in designs], run), strict=True):
            interval, error = "{:.3f} to {:.3f}".format(*found.interval), found.labels_used.std() / found.trials**0.5
            cells = f"{found.power:.3f} ({interval}) | {found.mean_labels:.1f} ({error:.1f})"
            print(f"| {name} | {type(design).__name__}({design.budget}) | {cells} |", flush=True)


def untuned(run: Run, data_dir: Path) -> None:
    stored, (images, digits) = np.load(data_dir / "mnist28.npz"), load_mnist(data_dir, train=False)
    codes, small, cancer = (stored["features"], stored["digits"]), load_digits(), load_breast_cancer()
    cases = {
        "raw MNIST test pixels, 30% foreign, pool of 800": (
            DigitMixture(images.reshape(-1, 784), digits, 0.3, 800),
            50,
        ),
        "8 x 8 digits, 30% foreign, pool of 170": (DigitMixture(small.data, small.target, 0.3, 170), 50),
        "integer answers, 28 of 31 columns irrelevant": (questionnaire, 100),
        "breast cancer, the ten standard errors": (Subsample(cancer.data[:, 10:20], cancer.target, (150, 250)), 20),
        "mnist(30%), 10% ones": (DigitMixture(*codes, 0.3, share=0.1), 50),
        "shift(0.5, 18), 10% ones": (Gaussians(0.5, 18, share=0.1), 100),
        "mnist(30%), pool of 300": (DigitMixture(*codes, 0.3, 300), 50),
    }
    print(f"| Problem | Labels | {' | '.join(METHODS)} |\n|{'---|' * (2 + len(METHODS))}")
    for name, (draw, budget) in cases.items():
        estimates = simulate(draw, [(make(budget), 200) for make in METHODS.values()], run)
        print(f"| {name} | {budget} | {' | '.join(f'{found.power:.2f}' for found in estimates)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["level", "power", "untuned"])
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds MNIST/raw and mnist28.npz")
    parser.add_argument("--store", type=Path, default=Path("results/trials"))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    run = Run(arguments.seed, arguments.jobs, device=arguments.device, store=arguments.store)
    if arguments.part == "level":
        level(run)
    else:
        {"power": power, "untuned": untuned}[arguments.part](run, arguments.data_dir)


if __name__ == "__main__":
    main()
