import logging
import os
import pickle
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.datasets import load_digits

import lets_torch as lets
from lets_torch.experiments.mnist import load_mnist
from lets_torch.experiments.synthetic import Gaussians
from lets_torch.models.kernel import _fits, _one_column_fit
from lets_torch.models.network import PosteriorNetwork, fit_network, platt_scaling
from lets_torch.models.pool import Pool
from lets_torch.vision.embedding import reconstruction_error

DIGITS = (load_digits().images[:600] * 255 / 16).astype(np.uint8)
SCRIPT = Path(__file__).parents[1] / "train_autoencoder.py"


def test_pool_standardises_tables_by_column_and_images_as_a_whole():
    table = np.random.default_rng(0).normal(5, [1, 100], (3_000_000, 2))
    rows = np.arange(100)
    np.testing.assert_allclose(Pool(table, 0).points(rows), ((table - table.mean(0)) / table.std(0))[rows], atol=1e-9)
    np.testing.assert_array_equal(Pool(table, 0, standardize=False).points(rows), table[rows])
    assert len(set(Pool(DIGITS, 0).scale.tolist())) == 1


def test_kernel_fits_match_the_gaussian_processes_they_stand_for():
    rng = np.random.default_rng(0)
    columns, signs = rng.normal(size=(20, 3)), rng.choice([-1.0, 1.0], 20)
    base = 0.04 * columns @ columns.T + np.eye(20) + 1
    with_one = [base + (0.25 * 2) ** 2 * np.outer(column, column) for column in columns.T]
    log_densities = np.array([multivariate_normal(cov=each).logpdf(signs) for each in [base, *with_one]])
    solutions = np.array([np.linalg.solve(each, signs) for each in [base, *with_one]])

    factors = torch.linalg.cholesky(torch.tensor(np.array([base, *with_one])))
    evidence, duals = _fits(factors, torch.tensor(signs))
    np.testing.assert_allclose(evidence - 10 * np.log(2 * np.pi), log_densities)
    np.testing.assert_allclose(duals, solutions)

    ratios = np.exp(log_densities[1:] - log_densities[0])
    gain, slopes, mixed = _one_column_fit(factors[0], torch.tensor(columns), duals[0], torch.tensor(2.0).double())
    np.testing.assert_allclose(gain, np.log(ratios.mean()))
    np.testing.assert_allclose(slopes, 0.25 * (solutions[1:] * columns.T).sum(1) * ratios / ratios.sum())
    np.testing.assert_allclose(mixed, np.average(solutions[1:], 0, ratios))


def test_platt_scaling_recovers_a_known_logit():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=20_000)
    labels = (rng.random(20_000) < 1 / (1 + np.exp(0.5 - 2 * scores))).astype(int)
    assert platt_scaling(scores, labels) == pytest.approx((2, -0.5), abs=0.1)


def network_on(mean, dimensions, size):
    features, labels = Gaussians(mean, dimensions, size=size + 2000)(np.random.default_rng(0))
    rows = torch.tensor(features).float()
    return fit_network(rows[:size], labels[:size], 0), rows[size:]


def test_the_network_estimates_the_posterior():
    network, rows = network_on(1.0, 2, 600)
    assert (network.probability(rows) - (2 * rows[:, 0]).sigmoid()).abs().mean() < 0.06


def test_calibration_out_of_fold_undoes_overfitting():
    network, rows = network_on(0.0, 30, 100)
    assert (network.probability(rows) - 0.5).abs().mean() < 0.15 < (network.score(rows).sigmoid() - 0.5).abs().mean()


def process_state():
    loggers = {name: logging.getLogger(name).level for name in ("", "pytorch_lightning", "lightning_fabric")}
    generators = random.getstate(), pickle.dumps(np.random.get_state()), torch.get_rng_state().tolist()
    flags = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark, torch.get_num_threads()
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    return loggers, generators, flags, dict(os.environ), handlers, torch.is_grad_enabled()


def test_training_leaves_no_trace(tmp_path, monkeypatch, capfd, caplog, recwarn):
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o555)
    features, labels = Gaussians(size=100)(np.random.default_rng(0))
    before = process_state()
    lets.label_efficient_test(features, labels.__getitem__, lets.Adaptive(50, rounds=3, classifier="network"))
    lets.train_autoencoder(DIGITS[:64], epochs=1)
    assert process_state() == before
    assert capfd.readouterr() == ("", "") and not caplog.records and not recwarn.list and not list(tmp_path.iterdir())


def test_an_interrupt_in_training_stays_one_and_keeps_the_labels(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(PosteriorNetwork, "training_step", interrupt)
    features, labels = Gaussians(size=100)(np.random.default_rng(0))
    before = process_state()
    with pytest.raises(KeyboardInterrupt) as caught:
        lets.label_efficient_test(features, labels.__getitem__, lets.ThreeStage(50, classifier="network"))
    assert len(caught.value.labels) == 25 and process_state() == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("classifier", ["network", "kernel"])
def test_the_callers_torch_mode_changes_nothing(mode, classifier):
    features, labels = Gaussians(size=100)(np.random.default_rng(0))
    arguments = features, labels.__getitem__, lets.ThreeStage(50, classifier=classifier)
    with mode():
        inside = lets.label_efficient_test(*arguments)
    assert inside == lets.label_efficient_test(*arguments)


def test_the_autoencoder_beats_the_mean_image():
    model = lets.train_autoencoder(DIGITS[:500], epochs=50)
    assert reconstruction_error(model, DIGITS[500:]) < 0.4 * (DIGITS[500:] / 255).var(0).mean()
    assert lets.embed(DIGITS, model).shape == (600, 28)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 33, 17), (1, 5, 90)])
def test_images_of_any_size(shape):
    images = torch.rand(4, *shape, generator=torch.Generator().manual_seed(0))
    assert lets.train_autoencoder(images, epochs=1, code_size=3).reconstruct(images).shape == images.shape


def test_checkpoints_open_and_resume(tmp_path):
    path = tmp_path / "model.ckpt"
    first = lets.train_autoencoder(DIGITS, epochs=1, checkpoint=path)
    np.testing.assert_array_equal(lets.embed(DIGITS, lets.load_autoencoder(path)), lets.embed(DIGITS, first))
    resumed = lets.train_autoencoder(DIGITS, epochs=3, checkpoint=path, resume=True)
    assert torch.load(path)["global_step"] == 30
    assert reconstruction_error(resumed, DIGITS) < reconstruction_error(first, DIGITS)
    with pytest.raises(ValueError, match="was trained with"):
        lets.train_autoencoder(DIGITS, code_size=5, checkpoint=path, resume=True)


def test_a_checkpoint_of_format_1_still_opens():
    folder = Path(__file__).parent / "fixtures"
    ramp = np.arange(16, dtype=np.uint8).reshape(1, 4, 4) * 16
    codes = lets.embed(ramp, lets.load_autoencoder(folder / "autoencoder-format-1.ckpt"))
    np.testing.assert_allclose(codes, np.load(folder / "embedding-format-1.npz")["features"], atol=1e-5)


def test_a_pickle_in_a_checkpoint_is_not_executed(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"state_dict": Trap()}, tmp_path / "other.ckpt")
    with pytest.raises(ValueError, match="pickled"):
        lets.load_autoencoder(tmp_path / "other.ckpt")
    assert not (tmp_path / "sprung").exists()


def test_the_script_trains_on_two_processes(tmp_path):
    options = ["--epochs", "1", "--accelerator", "cpu", "--devices", "2", "--strategy", "ddp", "-o", "out"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, SCRIPT, *options], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("MSE") == 1 and (tmp_path / "out" / "reconstructions.png").exists()
    assert np.load(tmp_path / "out" / "embeddings.npz")["features"].shape == (5000, 28)
    # Each process took half of the 79 batches.
    assert torch.load(tmp_path / "out" / "autoencoder.ckpt")["global_step"] == 40


def write_blank_mnist(raw):
    raw.mkdir(parents=True)
    for prefix, count in [("train", 60_000), ("t10k", 10_000)]:
        images, labels = np.array([2051, count, 28, 28], ">i4"), np.array([2049, count], ">i4")
        (raw / f"{prefix}-images-idx3-ubyte").write_bytes(images.tobytes() + bytes(784 * count))
        (raw / f"{prefix}-labels-idx1-ubyte").write_bytes(labels.tobytes() + bytes(count))


def test_mnist_uses_a_whole_cache_and_names_what_is_wrong_with_another(tmp_path, monkeypatch):
    def refuse(self):
        raise RuntimeError("connection refused")

    monkeypatch.setattr("torchvision.datasets.MNIST.download", refuse)
    write_blank_mnist(tmp_path / "MNIST" / "raw")
    assert load_mnist(tmp_path, download=True)[0].shape == (60_000, 28, 28)
    os.truncate(tmp_path / "MNIST" / "raw" / "train-images-idx3-ubyte", 1000)
    with pytest.raises(FileNotFoundError, match=r"raw: train-images-idx3-ubyte \(wrong size\).*connection refused"):
        load_mnist(tmp_path, download=True)
