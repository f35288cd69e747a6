"""How a design trains and calibrates a `PosteriorNetwork` on the few labels that it has."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import nn

from ..devices import without_autocast
from ..seeds import stream
from .lightning import contained, on_device
from .network import PosteriorNetwork

_FOLDS = 5
_EPOCHS = 60

Builder = Callable[[int], nn.Module]
"""A caller's function from the number of features to the layers of a network."""


def fit_network(rows: torch.Tensor, labels: np.ndarray, seed: int, build: Builder | None = None) -> PosteriorNetwork:
    """Return a network trained on rows (n, d) and their 0/1 labels, on the rows' device and not yet calibrated."""
    with contained(), _seeded(seed, rows.device), without_autocast(rows.device):
        network = _new_network(rows.shape[1], build)
        # A copy, since the rows may have been made in inference mode.
        batch = rows.clone(), torch.from_numpy(labels).to(rows.device)
        trainer = Trainer(max_epochs=_EPOCHS, barebones=True, **on_device(rows.device))
        trainer.fit(network, _OneBatch(batch))
        # Else the network would keep the Trainer alive, and the Trainer the rows.
        network.trainer = None
        return network.to(rows.device).eval()


def calibrate_out_of_fold(
    network: PosteriorNetwork, rows: torch.Tensor, labels: np.ndarray, seed: int, build: Builder | None = None
) -> None:
    """Calibrate the network that `fit_network` gave for the same arguments, without setting any labels aside.

    Each row gets its logit from a network that was trained on the other four of five folds. All start from the same
    weights, so their logits are on one scale. With a class of one row there are no such folds, and nothing is done.
    """
    if np.bincount(labels).min() < 2:
        return
    # Dealing each class out in turn leaves both classes in every training set.
    order = np.lexsort((stream(seed, "folds").random(len(labels)), labels))
    folds = np.empty(len(labels), np.int64)
    folds[order] = np.arange(len(labels)) % _FOLDS
    logits = torch.empty(len(labels))
    for fold in np.unique(folds):
        training = np.flatnonzero(folds != fold)
        held_out = np.flatnonzero(folds == fold)
        other = fit_network(rows[training], labels[training], seed, build)
        with torch.no_grad(), without_autocast(rows.device):
            logits[held_out] = other(rows[held_out]).to(logits)
    # A caller's layers may diverge on a fold, which must not stop a test whose labels are paid for.
    if logits.isfinite().all():
        network.calibrate_logits(logits, torch.from_numpy(labels))


def check_builder(build: Builder, rows: torch.Tensor) -> None:
    """Try a caller's function on a few rows (n, d), so that a fault in it shows before any label is bought."""
    try:
        with _seeded(0, rows.device), torch.no_grad(), without_autocast(rows.device):
            _new_network(rows.shape[1], build).to(rows.device).eval()(rows)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"classifier({rows.shape[1]}) must return a torch.nn.Module that takes rows (n, {rows.shape[1]}) and gives "
            f"one logit for each. {error}"
        ) from error


def _new_network(in_features: int, build: Builder | None) -> PosteriorNetwork:
    if build is None:
        return PosteriorNetwork(in_features).float()
    # A function that returns the same module every time must not carry one fit over into the next.
    layers = deepcopy(build(in_features))
    if layers is None:
        raise ValueError("It returned None.")
    return PosteriorNetwork(in_features, layers=layers).train()


class _OneBatch:
    """A loader whose epoch is one batch. Lightning would take a list for several loaders."""

    def __init__(self, batch: tuple[torch.Tensor, torch.Tensor]) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        yield self.batch


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the generators that draw weights and dropout masks, and restore them afterwards."""
    cards = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(cards):
        torch.default_generator.manual_seed(seed)
        for card in cards:
            with torch.cuda.device(card):
                torch.cuda.manual_seed(seed)
        yield
