"""The posterior network: in a caller's Trainer, and as a design's classifier."""

import pickle

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.models.network_training import calibrate_out_of_fold, fit_network
from lets_torch.models.platt import platt_scaling

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::pytorch_lightning")]
X, Z = Gaussians(1.0, 2, size=2000)(np.random.default_rng(0))
ROWS = torch.tensor(X).float()
LABELS = torch.tensor(Z)
POSTERIOR = (2 * ROWS[:, 0]).sigmoid()


@pytest.fixture(autouse=True)
def seeded_weights():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def loader(start, stop, labels=LABELS):
    return DataLoader(TensorDataset(ROWS[start:stop], labels[start:stop]), batch_size=100)


def trainer(**options):
    return Trainer(**{"accelerator": "cpu", "barebones": True, "max_epochs": 1} | options)


class Splits(LightningDataModule):
    def train_dataloader(self):
        return loader(0, 600)

    def val_dataloader(self):
        return loader(600, 800)

    def test_dataloader(self):
        return loader(800, 2000)

    predict_dataloader = test_dataloader


def test_platt_scaling_recovers_a_known_logit():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=20_000)
    labels = (rng.random(20_000) < 1 / (1 + np.exp(0.5 - 2 * scores))).astype(int)
    assert platt_scaling(scores, labels) == pytest.approx((2, -0.5), abs=0.1)


def test_a_callers_trainer_fits_validates_tests_predicts_and_saves(tmp_path):
    network = lets.PosteriorNetwork(2)
    best = ModelCheckpoint(monitor="held_out_loss")
    own = trainer(
        barebones=False, max_epochs=15, logger=CSVLogger(tmp_path), callbacks=[best, EarlyStopping("held_out_loss")]
    )
    own.fit(network, Splits())
    (metrics,) = own.test(network, Splits(), ckpt_path="best")
    predicted = torch.cat(own.predict(network, Splits()))
    assert (predicted - POSTERIOR[800:]).abs().mean() < 0.06
    assert metrics["test_accuracy"] == pytest.approx(((predicted > 0.5) == LABELS[800:]).float().mean())
    assert metrics["test_loss"] == pytest.approx(nn.functional.binary_cross_entropy(predicted, LABELS[800:].float()))
    assert "held_out_accuracy" in next(tmp_path.rglob("metrics.csv")).read_text()

    network.calibrate(ROWS[600:800], LABELS[600:800])
    own.save_checkpoint(tmp_path / "calibrated.ckpt")
    loaded = lets.PosteriorNetwork.load_from_checkpoint(tmp_path / "calibrated.ckpt", map_location="cpu")
    assert loaded.slope != 1
    assert torch.equal(loaded.predict_proba(ROWS), network.predict_proba(ROWS))
    assert torch.equal(pickle.loads(pickle.dumps(network)).predict_proba(X), network.predict_proba(ROWS))

    trainer().fit(loaded, loader(0, 100))
    assert (loaded.slope, loaded.intercept) == (1, 0)


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true"])
def test_any_precision(precision):
    network = lets.PosteriorNetwork(2)
    own = trainer(barebones=False, logger=False, enable_checkpointing=False, max_epochs=3, precision=precision)
    own.fit(network, Splits())
    network.calibrate(ROWS[600:], LABELS[600:])
    assert (network.predict_proba(ROWS) - POSTERIOR).abs().mean() < 0.08


def test_calibration_mends_logits_that_are_too_confident_and_ignores_dropout():
    linear = nn.Linear(2, 1)
    linear.load_state_dict({"weight": torch.tensor([[10.0, 0]]), "bias": torch.tensor([3.0])})
    network = lets.PosteriorNetwork(2, layers=nn.Sequential(nn.Dropout(0.5), linear))
    assert (network.predict_proba(ROWS) - POSTERIOR).abs().mean() > 0.1
    network.calibrate(X, Z)
    assert (network.predict_proba(ROWS) - POSTERIOR).abs().mean() < 0.02
    assert network.layers.training


def test_calibration_out_of_fold_undoes_overfitting():
    features, labels = Gaussians(0.0, 30, size=2100)(np.random.default_rng(0))
    rows = torch.tensor(features).float()
    network = fit_network(rows[:100], labels[:100], 0)
    before = network.predict_proba(rows[100:])
    calibrate_out_of_fold(network, rows[:100], labels[:100], 0)
    assert (network.predict_proba(rows[100:]) - 0.5).abs().mean() < 0.15 < (before - 0.5).abs().mean()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda network: network(torch.ones(5, 3)), r"shape \(n, 2\); got \(5, 3\)"),
        (lambda network: network.predict_proba(torch.ones(2)), r"shape \(n, 2\); got \(2,\)"),
        (lambda network: network.calibrate(ROWS[:5], LABELS[:4]), "5 rows need labels"),
        (lambda network: network.calibrate(ROWS[:5], torch.ones(5)), "only one"),
        (lambda network: network.calibrate(ROWS[:5], torch.arange(5)), "0 or 1"),
        (lambda network: network.calibrate(ROWS * torch.nan, LABELS), "not finite"),
        (lambda network: trainer().fit(network, loader(0, 9, LABELS + 1)), "0 or 1"),
        (lambda network: trainer().fit(network, DataLoader(ROWS)), "pair of rows and labels"),
        (lambda _: lets.PosteriorNetwork(0), "in_features"),
        (lambda _: lets.PosteriorNetwork(2, layers=nn.Linear(2, 2))(ROWS), r"gave \(2000, 2\)"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(lets.PosteriorNetwork(2))


def test_training_on_one_class_warns():
    with pytest.warns(UserWarning, match="only one class"):
        trainer().fit(lets.PosteriorNetwork(2), loader(0, 9, 0 * LABELS))


def own_layers(width):
    return nn.Sequential(nn.Linear(width, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, 1))


@pytest.mark.filterwarnings("error:The classifier failed")
@pytest.mark.parametrize("make", [lets.ThreeStage, lambda *budget, **own: lets.Adaptive(*budget, rounds=1, **own)])
def test_a_function_builds_the_classifier(make):
    state = torch.get_rng_state()
    result = lets.label_efficient_test(X, Z.take, make(80, classifier=own_layers))
    assert result.reject
    assert abs(X[result.queried[result.ends != 0], 0]).mean() > 2
    assert result == lets.label_efficient_test(X, Z.take, make(80, classifier=own_layers))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "build", [lambda d: nn.Linear(d, 2), lambda d: nn.Linear(d + 1, 1), lambda d: None, lambda: 0, nn.Identity]
)
def test_a_faulty_function_is_refused_before_the_first_label(build):
    with pytest.raises(ValueError, match=r"classifier\(2\) must return a torch.nn.Module"):
        lets.label_efficient_test(X, lambda rows: pytest.fail("bought"), lets.ThreeStage(40, classifier=build))


def test_a_module_that_is_built_already_is_refused():
    with pytest.raises(ValueError, match="function that builds"):
        lets.ThreeStage(40, classifier=nn.Linear(2, 1))


def test_a_stored_study_refuses_a_function(tmp_path):
    with pytest.raises(ValueError, match=r"keeps no pickles.*label_efficient_test"):
        lets.Study.create(tmp_path / "study", X, lets.ThreeStage(40, classifier=own_layers))
    assert not list(tmp_path.iterdir())
