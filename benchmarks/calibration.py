"""The posterior network's calibration on fresh MNIST rows, before and after Platt scaling."""

from copy import deepcopy

import numpy as np
import torch
from public_data import mnist_codes
from simulating import header, line, mean_and_error

from lets_torch.datasets.synthetic import DigitMixture
from lets_torch.models.network_training import calibrate_out_of_fold, fit_network
from lets_torch.report.style import COLOURS, FAINT, picture
from lets_torch.seeds import child_seed, stream

TRIALS = 40
LABELS = (100, 400)
POOL_ROWS = 5000
FRESH_ROWS = 4000
BINS = 10


def reliability(probabilities, labels):
    """Return each bin's mean probability, its share of ones and its share of the rows, for bins of equal width."""
    bins = np.minimum(probabilities * BINS, BINS - 1).astype(int)
    counts = np.bincount(bins, minlength=BINS)
    is_filled = counts > 0
    predicted = np.bincount(bins, probabilities, BINS)[is_filled] / counts[is_filled]
    observed = np.bincount(bins, labels, BINS)[is_filled] / counts[is_filled]
    return predicted, observed, counts[is_filled] / len(labels)


def calibration_error(probabilities, labels):
    """Return the expected calibration error: the mean over rows of their bin's |share of ones - mean probability|."""
    predicted, observed, shares = reliability(probabilities, labels)
    return shares @ abs(observed - predicted)


def trial(draw, count, seed, device):
    """Return the fresh rows' labels, and their probabilities under each kind of calibration."""
    rng = stream(seed, "calibration")
    features, labels = draw(rng)
    order = rng.permutation(len(labels))
    labels = labels[order].astype(np.int64)
    rows = torch.tensor(features[order], dtype=torch.float32, device=device)
    rows = (rows - rows.mean(0)) / rows.std(0)
    training = slice(0, count)
    held_out = slice(count, 2 * count)
    fresh = slice(-FRESH_ROWS, None)

    raw = fit_network(rows[training], labels[training], seed)
    out_of_fold = deepcopy(raw)
    calibrate_out_of_fold(out_of_fold, rows[training], labels[training], seed)
    networks = {
        "Before": raw,
        "After, out of fold": out_of_fold,
        "After, on as many further labels": deepcopy(raw).calibrate(rows[held_out], labels[held_out]),
    }
    return labels[fresh], {name: each.predict_proba(rows[fresh]).cpu().numpy() for name, each in networks.items()}


def platt_scaling(run):
    """Print the calibration error with and without Platt scaling, and draw calibration.png."""
    draw = DigitMixture(*mnist_codes(), 0.3, POOL_ROWS)
    figure = picture(8, 4)
    header("Training labels", "Platt scaling", "Expected calibration error", "Brier score")
    for axes, count in zip(figure.subplots(1, len(LABELS), sharey=True), LABELS, strict=True):
        trials = [trial(draw, count, child_seed(run.seed, "trial", number), run.device) for number in range(TRIALS)]
        labels = np.array([own_labels for own_labels, _ in trials])
        axes.plot([0, 1], [0, 1], color=FAINT)
        for name, colour in zip(trials[0][1], COLOURS, strict=False):
            probabilities = np.array([by_name[name] for _, by_name in trials])
            errors = list(map(calibration_error, probabilities, labels))
            brier = np.mean((probabilities - labels) ** 2)
            line(count, name, mean_and_error(errors), f"{brier:.3f}")
            predicted, observed, shares = reliability(probabilities.ravel(), labels.ravel())
            axes.plot(predicted, observed, color=colour, label=name)
            axes.scatter(predicted, observed, 300 * shares, color=colour)
        axes.set(title=f"{count} training labels", xlabel="Predicted probability of label 1")
    figure.axes[0].set_ylabel("Share of label 1 among fresh rows")
    figure.axes[0].legend(frameon=False, loc="lower right")
    figure.write(run.store.parent / "calibration.png")
