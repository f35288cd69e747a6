"""The posterior network: the paper's model of the label, as an ordinary LightningModule."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import nn

from ..arrays import numeric, to_tensor
from ..devices import CPU
from ..notes import warn
from ..options import check_count, listing
from .platt import platt_scaling

_HIDDEN = 32
_LEARNING_RATE = 0.03


class PosteriorNetwork(LightningModule):
    """A model f(s) of the posterior P(Z = 1 | s) for a row s: stage one of Algorithm 1 (Section 3 of the paper).

    Calling it on rows (n, in_features) gives their raw logits g(s), of shape (n,), on the rows' device. Platt scaling
    then makes them probabilities,

        f(s) = sigmoid(a g(s) + b),

    where a = 1 and b = 0 until `calibrate` is called, and again once training resumes. Checkpoints hold a and b.

    It works with any Lightning `Trainer`, on batches of rows and their labels (n,), which are 0 or 1. Adam minimises
    the mean cross-entropy plus the sum of the squared weights divided by the number of rows in an epoch. The steps log
    "loss" in training, "held_out_loss" and "held_out_accuracy" in validation, and "test_loss" and "test_accuracy" in
    testing. `Trainer.predict` gives probabilities.

    Parameters
    ----------
    in_features : int
        The number of columns in a row. Their values should be on a scale of about one.
    layers : torch.nn.Module, optional
        Your own network, which gives logits (n,) or (n, 1). By default there is one hidden layer of 32 units.
        Pass it to `load_from_checkpoint` too, since a checkpoint holds its weights and not its code.
    learning_rate : float, optional
        Adam's learning rate. By default it is 0.03, and less with more than 32 columns.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> from pytorch_lightning import Trainer
    >>> rows = torch.linspace(-2, 2, 200)[:, None]
    >>> labels = (rows[:, 0] > 0).long()
    >>> network = lets.PosteriorNetwork(1)
    >>> loader = torch.utils.data.DataLoader(list(zip(rows[::2], labels[::2])), batch_size=100)
    >>> Trainer(max_epochs=30, barebones=True).fit(network, loader)
    >>> _ = network.calibrate(rows[1::2], labels[1::2])
    >>> network.predict_proba(torch.tensor([[-2.0], [2.0]])).round()
    tensor([0., 1.])
    """

    slope: torch.Tensor
    intercept: torch.Tensor

    def __init__(
        self, in_features: int, *, layers: nn.Module | None = None, learning_rate: float | None = None
    ) -> None:
        super().__init__()
        check_count("in_features", in_features)
        if learning_rate is None:
            # Adam moves every weight by about its rate, and a unit adds up `in_features` such moves.
            learning_rate = _LEARNING_RATE * min(1.0, (_HIDDEN / in_features) ** 0.5)
        self.in_features = int(in_features)
        self.learning_rate = float(learning_rate)
        self.save_hyperparameters({"in_features": self.in_features, "learning_rate": self.learning_rate})
        self.layers = _default_layers(self.in_features) if layers is None else layers
        if not isinstance(self.layers, nn.Module) or not list(self.layers.parameters()):
            raise ValueError(f"The layers must be a torch.nn.Module with parameters to train; got {layers!r}.")
        self.register_buffer("slope", torch.ones(()))
        self.register_buffer("intercept", torch.zeros(()))
        # The model of a result standardises rows as its test did.
        self.preprocessing: Callable[[Any], torch.Tensor] | None = None
        self._batches_an_epoch: float = 1
        self._classes_seen: set[float] = set()
        self._logs_loss = False

    def forward(self, rows: Any) -> torch.Tensor:
        """Return the raw logits (n,) of rows (n, in_features)."""
        device = rows.device if isinstance(rows, torch.Tensor) else self.slope.device
        if self.preprocessing is not None:
            rows = self.preprocessing(rows)
        if not isinstance(rows, torch.Tensor):
            rows = to_tensor(numeric(rows, "rows"), CPU)
        if rows.ndim != 2 or rows.shape[1] != self.in_features:
            raise ValueError(f"The network takes rows of shape (n, {self.in_features}); got {tuple(rows.shape)}.")
        # A Trainer leaves the network on the CPU, wherever the rows are.
        logits = self.layers(rows.to(next(self.layers.parameters())))
        if not isinstance(logits, torch.Tensor) or logits.shape not in ((len(rows),), (len(rows), 1)):
            found = tuple(logits.shape) if isinstance(logits, torch.Tensor) else f"a {type(logits).__name__}"
            raise ValueError(f"The layers must give logits (n,) or (n, 1); for {len(rows)} rows they gave {found}.")
        return logits.flatten().to(device)

    def calibrate(self, rows: Any, labels: Any) -> "PosteriorNetwork":
        """Fit Platt's a and b to rows (n, in_features) and labels (n,), and return the network.

        Use rows that it was not trained on: its logits are too confident on those, and a and b would make that worse.
        """
        with self._inference():
            logits = self(rows)
        targets = _targets(labels, logits)
        if len(_classes(targets)) < 2:
            raise ValueError("Calibration needs labels of both classes, and these hold only one.")
        self.calibrate_logits(logits, targets)
        return self

    def calibrate_logits(self, logits: torch.Tensor, labels: torch.Tensor) -> None:
        """Fit a and b to logits (n,) that were obtained elsewhere, as by cross-validation, and their labels (n,)."""
        if not logits.isfinite().all():
            raise ValueError("Some logits are not finite. Check the rows for NaN, and that training did not diverge.")
        slope, intercept = platt_scaling(logits.cpu().double().numpy(), labels.cpu().double().numpy())
        self._set_scaling(slope, intercept)

    def predict_proba(self, rows: Any) -> torch.Tensor:
        """Return the probabilities (n,) of label 1 for rows (n, in_features), on the rows' device."""
        with self._inference():
            logits = self(rows)
            return (self.slope.to(logits.device) * logits + self.intercept.to(logits.device)).sigmoid()

    def _set_scaling(self, slope: float, intercept: float) -> None:
        # New tensors, since those that a Trainer has moved in inference mode cannot be written to.
        self.slope = torch.full_like(self.slope, slope)
        self.intercept = torch.full_like(self.intercept, intercept)

    @contextmanager
    def _inference(self) -> Iterator[None]:
        """Switch off gradients and dropout, and leave each layer in the mode that it had."""
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for module, is_training in modes.items():
                module.training = is_training

    def on_train_start(self) -> None:
        self._set_scaling(1, 0)
        self._batches_an_epoch = self.trainer.num_training_batches * self.trainer.world_size
        self._classes_seen = set()
        # A barebones Trainer warns of any logging.
        self._logs_loss = not self.trainer.barebones

    def training_step(self, batch: Any, batch_index: int) -> torch.Tensor:
        rows, labels = _rows_and_labels(batch)
        logits = self(rows)
        targets = _targets(labels, logits)
        # Later epochs repeat the labels, and looking at them waits for the device.
        if self.current_epoch == 0:
            self._classes_seen |= _classes(targets)
        loss = nn.functional.binary_cross_entropy_with_logits(logits, targets)
        if self._logs_loss:
            self.log("loss", loss, prog_bar=True, batch_size=len(rows))
        # A fixed Gaussian prior on the weights: its pull fades as labels accumulate.
        squares = sum(weights.square().sum() for weights in self.layers.parameters() if weights.ndim > 1)
        return loss + squares / (len(rows) * self._batches_an_epoch)

    def on_train_end(self) -> None:
        if len(self._classes_seen) == 1:
            warn("The training labels hold only one class, so the network has learnt nothing.")

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._log_fit("held_out", batch)

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._log_fit("test", batch)

    def predict_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> torch.Tensor:
        rows = batch[0] if isinstance(batch, tuple | list) else batch
        return self.predict_proba(rows)

    def _log_fit(self, stage: str, batch: Any) -> None:
        """Log the cross-entropy and the accuracy of the probabilities that `predict_proba` would give."""
        rows, labels = _rows_and_labels(batch)
        logits = self.slope * self(rows) + self.intercept
        targets = _targets(labels, logits)
        _classes(targets)
        loss = nn.functional.binary_cross_entropy_with_logits(logits, targets)
        accuracy = ((logits > 0) == targets).float().mean()
        metrics = {f"{stage}_loss": loss, f"{stage}_accuracy": accuracy}
        self.log_dict(metrics, prog_bar=True, batch_size=len(rows), sync_dist=True)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate)


def _default_layers(in_features: int) -> nn.Module:
    hidden = nn.Linear(in_features, _HIDDEN)
    output = nn.Linear(_HIDDEN, 1)
    nn.init.normal_(hidden.weight, std=in_features**-0.5)
    # Wide biases spread the units' kinks over the data, so that a few steps can learn a difference in scale.
    nn.init.normal_(hidden.bias)
    nn.init.normal_(output.weight, std=_HIDDEN**-0.5)
    nn.init.zeros_(output.bias)
    return nn.Sequential(hidden, nn.ReLU(), output)


def _rows_and_labels(batch: Any) -> tuple[Any, Any]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise ValueError("A batch must be a pair of rows and labels, as a loader of TensorDataset(rows, labels) gives.")
    return batch[0], batch[1]


def _targets(labels: Any, logits: torch.Tensor) -> torch.Tensor:
    """Return the labels (n,) in the dtype and on the device of their logits."""
    values = numeric(labels, "labels")
    if tuple(values.shape) not in ((len(logits),), (len(logits), 1)):
        raise ValueError(f"{len(logits)} rows need labels of shape ({len(logits)},); got {tuple(values.shape)}.")
    if isinstance(values, np.ndarray):
        values = to_tensor(values, CPU)
    return values.flatten().to(logits)


def _classes(targets: torch.Tensor) -> set[float]:
    """Return which of 0 and 1 occur, and refuse any other label."""
    classes = set(targets.unique().tolist())
    if not classes <= {0, 1}:
        raise ValueError(f"Labels must be 0 or 1; got {listing(sorted(classes))}.")
    return classes
