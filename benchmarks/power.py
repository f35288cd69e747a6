"""The power of the designs on planted problems."""

import numpy as np
from problems import Age, Blob, Sites, Visits
from simulating import header, line, main, title
from sklearn.datasets import load_breast_cancer, load_digits

from lets_torch import Adaptive, Sequential
from lets_torch.datasets.mnist import load_mnist
from lets_torch.datasets.synthetic import SCALE, DigitMixture, Gaussians, HiddenCore, Subsample
from lets_torch.planning.curves import METHODS
from lets_torch.planning.power import simulate


def questionnaire(rng):
    """Thirty answers from 1 to 5 and a skewed income. Three answers are a little higher in group 1."""
    features, labels = Gaussians(0, 31)(rng)
    features[:, :3] += 0.5 * labels[:, None]
    return np.column_stack([np.rint(features[:, :30] + 3).clip(1, 5), np.exp(10 + features[:, 30])]), labels


def _table(run, cases, trials):
    header("Problem", "Design", "Power (95% interval)", "Mean labels")
    for name, (draw, designs) in cases.items():
        for design, found in zip(designs, simulate(draw, [(design, trials) for design in designs], run), strict=True):
            power = "{:.3f} ({:.3f} to {:.3f})".format(found.power, *found.interval)
            line(name, title(design), power, f"{found.mean_labels:.1f}")


def fine(run, _):
    problems = {"Blob": (Blob(), (80, 320, 640)), "hidden core": (HiddenCore(), (160, 320))}
    cases = {
        name: (draw, [*(Adaptive(budget, permutations=999) for budget in budgets), Sequential(320, batch=10)])
        for name, (draw, budgets) in problems.items()
    }
    _table(run, cases, 200)


def at_documented_budgets(run, data_dir):
    """Each budget is about where the manual's table of labels needed puts 80% power."""
    stored = np.load(data_dir / "mnist28.npz")
    cases = {
        "mnist(10%)": (DigitMixture(stored["features"], stored["digits"], 0.1), 34),
        "scale": (SCALE, 20),
        "hidden core": (HiddenCore(), 58),
        "Blob": (Blob(), 80),
    }
    _table(run, {name: (draw, [Adaptive(budget, permutations=999)]) for name, (draw, budget) in cases.items()}, 400)


def confounded(run, _):
    problems = {"Visits": Visits(1.0), "Sites": Sites(1.0), "Age": Age(1.0)}
    _table(run, {name: (draw, [Adaptive(60, permutations=999)]) for name, draw in problems.items()}, 300)


def untuned(run, data_dir):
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


if __name__ == "__main__":
    main(__doc__, {"fine": fine, "planted": at_documented_budgets, "confounded": confounded, "untuned": untuned})
