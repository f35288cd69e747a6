"""The power of `Adaptive` on `image_features`, without a pretrained model. The groups are simulated."""

import io
from functools import partial

import numpy as np
from PIL import Image
from public_data import cifar10, mnist, mnist_codes
from scipy import ndimage
from simulating import header, line

import lets_torch as lets
from lets_torch.datasets.synthetic import DigitMixture

POOL = 2000
TRIALS = 200
VEHICLES = [0, 1, 8, 9]
CAST = "Channels times 0.8, 1.05 and 0.85"


def compressed(image, _):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=40)
    return np.asarray(Image.open(file))


def covered(image, rng):
    top, left = rng.integers(24, size=2)
    patched = image.copy()
    patched[top : top + 8, left : left + 8] = 128
    return patched


DAMAGE = {
    "Blur of 0.8 pixels": lambda image, _: ndimage.gaussian_filter(image.astype(float), (0.8, 0.8, 0)),
    "Noise of 8 levels": lambda image, rng: image + rng.normal(0, 8, image.shape),
    "JPEG at quality 40": compressed,
    "Contrast halved": lambda image, _: (image + image.mean()) / 2,
    "Colour cast of 20 levels": lambda image, _: image + np.array([-20, 20, -20]),
    CAST: lambda image, _: image * np.array([0.8, 1.05, 0.85]),
    "A grey square of 8 pixels": covered,
    # The kinds above were looked at while the views were chosen. Those below were not.
    "Unseen: sharpened": lambda image, _: 2.0 * image - ndimage.gaussian_filter(image.astype(float), (1, 1, 0)),
    "Unseen: 16 levels a channel": lambda image, _: image // 16 * 16 + 8,
    "Unseen: gamma 0.5": lambda image, _: 255 * (image / 255) ** 0.5,
}


def random_photographs(rng):
    images, classes = cifar10()
    rows = rng.permutation(len(classes))[:POOL]
    return images[rows], classes[rows]


def vehicle_chances(classes):
    return np.where(np.isin(classes, VEHICLES), 0.7, 0.3)


def class_chances(classes, number):
    return np.where(classes == number, 0.7, 0.15)


def vehicles(rng):
    """Return a pool of photographs, and each one's chance of group 1, which is higher for a vehicle."""
    images, classes = random_photographs(rng)
    return images, vehicle_chances(classes)


def one_class(rng):
    """Return a pool of photographs, and each one's chance of group 1, which is higher in one random class."""
    images, classes = random_photographs(rng)
    return images, class_chances(classes, rng.integers(10))


def damaged(kind, rng):
    """Return a pool of photographs, and each one's chance of group 1. A tenth are damaged, and all are in group 1."""
    images, _ = random_photographs(rng)
    is_damaged = rng.permutation(POOL) < POOL // 10
    for row in np.flatnonzero(is_damaged):
        images[row] = np.rint(DAMAGE[kind](images[row], rng)).clip(0, 255)
    return images, np.where(is_damaged, 1, 4 / 9)


def power_on(features, chances, budget, trials, seed, **metadata):
    """Return the power on one pool, whose labels are drawn anew from the `chances` in each trial."""

    def draw(rng):
        return features, (rng.random(len(chances)) < chances).astype(int), metadata

    design = lets.Adaptive(budget, permutations=199)
    return lets.estimate_power(draw, design, trials=trials, seed=seed, device="cpu").power


def photographs(run):
    """Print the power with 100 labels. Features take longer than a study, so the trials share a few pools."""
    problems = {"Vehicles": (vehicles, 5), "One class": (one_class, 10)}
    problems |= {kind: (partial(damaged, kind), 2) for kind in DAMAGE}
    header("Problem", "Pools", "Power")
    for name, (draw, pools) in problems.items():
        powers = []
        for seed in range(run.seed, run.seed + pools):
            images, chances = draw(np.random.default_rng(seed))
            features = lets.image_features(images, seed=seed, device="cpu")
            powers.append(power_on(features, chances, 100, TRIALS // pools, seed))
        line(name, pools, f"{np.mean(powers):.2f}")


def digits(run):
    """Print the power with 40 labels when a tenth of one group shows another digit, from pixels and from codes."""
    pools = 20
    images, _ = mnist()
    problem = DigitMixture(*mnist_codes(), 0.1)
    powers = []
    for seed in range(run.seed, run.seed + pools):
        rows, _ = problem.rows(np.random.default_rng(seed))
        shown = problem.digits[rows]
        is_foreign = shown != np.bincount(shown).argmax()
        chances = np.where(is_foreign, 1, 900 / 1900)
        both = [lets.image_features(images[rows], seed=seed, device="cpu"), problem.features[rows]]
        powers.append([power_on(features, chances, 40, TRIALS // pools, seed) for features in both])
    header("`image_features`", "The autoencoder's codes")
    line(*(f"{power:.2f}" for power in np.mean(powers, 0)))
