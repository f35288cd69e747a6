"""Train or load an image encoder, and run it over many images."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningDataModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint, ProgressBar, RichProgressBar
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import nn
from torch.utils.data import DataLoader, Dataset

from ..devices import CPU, Device, device_memory, resolve_device, upload
from ..io.images.collection import Form, Images, open_images
from ..io.images.sources import Stack
from ..io.output import whole_file
from ..models.lightning import contained, on_device
from ..options import check_count
from ..preprocessing.views import with_views
from ..seeds import child_seed, resolve_seed
from .autoencoder import CHECKPOINT_FORMAT, LEARNING_RATE, Autoencoder, batch_images, warn_if_untrained
from .execution import Execution, encode_volumes
from .image_model import ImageModel
from .pretrained import Model, image_model, means_bfloat16
from .weights import read_weights

_LONGEST_SIDE = 64
_FEWEST_EPOCHS = 10
_FEWEST_STEPS = 600
# So many training images show whether the model has learnt anything.
_SAMPLE_IMAGES = 256
# A judgement: images that take up to this share of a device's memory stay there, and leave the rest to the training.
_RESIDENT_SHARE = 0.25


def training_form(images: Images, size: int | None = None) -> Form:
    """Return the form in which an autoencoder is trained on these images, or a square of side `size`."""
    form = images.square(_LONGEST_SIDE) if images.has_files else images.natural(_LONGEST_SIDE)
    if size is None:
        return form
    return replace(form, height=size, width=size)


def enough_epochs(batches: int) -> int:
    """Return the epochs to train for, given the batches in one. A small set needs as many steps as a large one."""
    return max(_FEWEST_EPOCHS, math.ceil(_FEWEST_STEPS / batches))


class _SlicedImages(Dataset):
    """Images (n, channels, height, width) on any device, from which a loader cuts each batch in one step."""

    def __init__(self, images: torch.Tensor) -> None:
        self.images = images

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, row: int) -> torch.Tensor:
        return self.images[row]

    def __getitems__(self, rows: list[int]) -> torch.Tensor:
        return self.images[upload(torch.tensor(rows), self.images.device)]


def _unchanged(batch: Any) -> Any:
    return batch


class ImageDataModule(LightningDataModule):
    """Batches of images held in memory, without labels. A small set stays on the Trainer's device while it runs."""

    def __init__(self, train: Any, held_out: Any = None, *, batch_size: int = 64, form: Form | None = None) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        images = open_images(train)
        self.form = form or training_form(images)
        self.train = torch.from_numpy(images.load(self.form))
        self.held_out = None if held_out is None else torch.from_numpy(open_images(held_out).load(self.form))
        self.batch_size = batch_size
        self._on_device: list[tuple[_SlicedImages, torch.Tensor]] = []

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self) -> Any:
        if self.held_out is None:
            return []
        return self._loader(self.held_out, 4 * self.batch_size, shuffle=False)

    def teardown(self, stage: str) -> None:
        """Free the device's copies, which a trained model would keep alive through its Trainer's loaders."""
        for dataset, on_host in self._on_device:
            dataset.images = on_host
        self._on_device = []

    def _loader(self, images: torch.Tensor, batch_size: int, *, shuffle: bool) -> DataLoader:
        is_running = self.trainer is not None and not self.trainer.state.stopped
        device = self.trainer.strategy.root_device if self.trainer and is_running else CPU
        dataset = _SlicedImages(images)
        if device.type != "cpu" and images.nbytes <= _RESIDENT_SHARE * device_memory(device):
            dataset.images = images.to(device)
            self._on_device.append((dataset, images))
        needs_pinning = device.type == "cuda" and dataset.images.is_cpu
        return DataLoader(dataset, batch_size, shuffle=shuffle, collate_fn=_unchanged, pin_memory=needs_pinning)


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning drafts in the system's temporary folder, and from another disk copies over the old checkpoint."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        # torch would report a full disk as a RuntimeError about file positions.
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with whole_file(path) as file:
            file.write(content.getbuffer())


def train_autoencoder(
    images: Any,
    *,
    code_size: int = 28,
    epochs: int | None = 10,
    batch_size: int = 64,
    learning_rate: float = LEARNING_RATE,
    seed: int | None = 0,
    device: Device = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
    **trainer_options: Any,
) -> Autoencoder:
    """Fit an `Autoencoder` to images. It never sees a label.

    Parameters
    ----------
    images : array, tensor, folder, Dataset, DataLoader or LightningDataModule
        The images are held in memory. Those from a folder, and any of mixed sizes, are stretched to a square of at most
        64 pixels a side. A DataModule goes to the `Trainer` as it is, with its own batches, transforms and validation
        images.
    code_size : int
        The number of features in the code of an image.
    epochs : int or None
        The number of passes over the images. None makes at least ten passes and 600 steps, which suits a small set too,
        or leaves the length to `max_steps` or `max_time` if you give one.
    batch_size : int
        The number of images in a training step.
    learning_rate : float
        As in `Autoencoder`.
    seed : int or None
        Decides the first weights and the order of the images.
    device : str or torch.device, optional
        Where to compute. By default that is the device of `images` if it is a tensor, or else CUDA if there is one.
    checkpoint : path, optional
        A .ckpt file to write after every epoch.
    resume : bool
        Continue from `checkpoint`.
    progress : bool
        Show a progress bar on stderr.
    **trainer_options
        Any keywords of Lightning's `Trainer`. `max_epochs` replaces `epochs`, and any of `accelerator`, `devices` and
        `strategy` replaces `device`. Nothing is logged, shown or saved unless you ask for it.

    Returns
    -------
    Autoencoder

    Warns
    -----
    UserWarning
        If the model rebuilds its training images hardly better than their mean image does.

    Examples
    --------
    >>> import lets_torch as lets
    >>> from sklearn.datasets import load_digits
    >>> images = load_digits().images / 16
    >>> model = lets.train_autoencoder(images, code_size=8, epochs=5)
    >>> lets.embed(images, model).shape
    (1797, 8)
    """
    if epochs is not None:
        check_count("epochs", epochs)
    data = images if isinstance(images, LightningDataModule) else ImageDataModule(images, batch_size=batch_size)
    names_hardware = trainer_options.keys() & {"accelerator", "devices", "strategy"}
    names_length = epochs is not None or trainer_options.keys() & {"max_epochs", "max_steps", "max_time"}
    if not names_hardware:
        trainer_options = on_device(resolve_device(device, images)) | trainer_options
    with contained():
        trainer = _trainer(epochs, checkpoint, progress, trainer_options)
        torch.default_generator.manual_seed(child_seed(resolve_seed(seed), "autoencoder"))
        sample = _training_sample(data, trainer)
        if not names_length:
            trainer.fit_loop.max_epochs = enough_epochs(_batch_count(data))
        model = Autoencoder(sample.shape[1:], code_size=code_size, learning_rate=learning_rate)
        if isinstance(data, ImageDataModule):
            model.levels = data.form.levels
        if resume:
            _check_resumable(model, checkpoint)
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint if resume else None, weights_only=True)
    model.float().eval()
    if trainer.is_global_zero:
        warn_if_untrained(model, sample)
    return model


def _trainer(epochs: int | None, checkpoint: str | Path | None, progress: bool, options: dict[str, Any]) -> Trainer:
    """Return a Trainer that is silent and writes nothing, unless the arguments or the caller's `options` say so."""
    given = options.get("callbacks") or []
    callbacks = [given] if isinstance(given, Callback) else list(given)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if progress and not has_bar and options.get("enable_progress_bar", True):
        callbacks.append(RichProgressBar(console_kwargs={"stderr": True}))
    if checkpoint is not None:
        path = Path(checkpoint)
        if path.suffix != ".ckpt":
            raise ValueError(f"checkpoint must end in .ckpt; got {path}.")
        callbacks.append(ModelCheckpoint(path.parent, path.stem, enable_version_counter=False))
    defaults: dict[str, Any] = {
        "max_epochs": epochs,
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": progress or has_bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    settings = defaults | options
    settings["callbacks"] = callbacks
    trainer = Trainer(**settings)
    # A caller's plugin or strategy may bring its own way of saving.
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = _WholeCheckpoints()
    return trainer


def _training_sample(data: LightningDataModule, trainer: Trainer) -> torch.Tensor:
    """Return some training images (n, channels, height, width), from which the model takes its shape."""
    if isinstance(data, ImageDataModule):
        return data.train[:: math.ceil(len(data.train) / _SAMPLE_IMAGES)]
    # The hooks of a caller's DataModule may look at their Trainer.
    data.trainer = trainer
    data.prepare_data()
    data.setup("fit")
    batches = []
    for batch in data.train_dataloader():
        batches.append(batch_images(batch))
        if sum(map(len, batches)) >= _SAMPLE_IMAGES:
            break
    if not batches:
        raise ValueError("The DataModule's train_dataloader gives no images.")
    return torch.cat(batches)


def _batch_count(data: LightningDataModule) -> int:
    try:
        return len(data.train_dataloader())
    except TypeError:
        raise ValueError("The training loader has no length, so give the number of epochs.") from None


def _check_resumable(model: Autoencoder, checkpoint: str | Path | None) -> None:
    if checkpoint is None:
        raise ValueError("resume=True needs the checkpoint to resume from.")
    stored = load_autoencoder(checkpoint).hparams
    if stored != model.hparams:
        raise ValueError(f"{checkpoint} was trained with {dict(stored)}, not with {dict(model.hparams)}.")


def load_autoencoder(path: str | Path) -> Autoencoder:
    """Open a checkpoint written by `train_autoencoder`. Nothing in the file is executed.

    Parameters
    ----------
    path : path
        The .ckpt file.

    Returns
    -------
    Autoencoder

    Examples
    --------
    >>> import tempfile, numpy as np, lets_torch as lets
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = lets.train_autoencoder(np.zeros((4, 8, 8)), epochs=1, checkpoint=f"{folder}/model.ckpt")
    ...     lets.load_autoencoder(f"{folder}/model.ckpt").image_shape
    [1, 8, 8]
    """
    stored = read_weights(path)
    if "lets_torch_format" not in stored:
        raise ValueError(f"{path} is not a lets_torch autoencoder checkpoint.")
    if stored["lets_torch_format"] > CHECKPOINT_FORMAT:
        raise ValueError(f"{path} was written by a newer lets_torch; upgrade to open it.")
    with torch.random.fork_rng([]):
        model = Autoencoder(**stored["hyper_parameters"])
    model.load_state_dict(stored["state_dict"])
    model.on_load_checkpoint(stored)
    return model.eval()


def embed(
    images: Any,
    model: Model,
    *,
    size: int | None = None,
    precision: str | None = None,
    volumes: bool = False,
    device: Device = None,
) -> np.ndarray:
    """Return the embedding that `model` gives each image. The images go through in batches that suit the device.

    Parameters
    ----------
    images : array, tensor, folder, Dataset or DataLoader
        The rows of the result follow the data set's own order, even if a loader shuffles or drops items. A folder's
        images are in the order of their sorted paths.
    model : str, path or torch.nn.Module
        A name on the Hugging Face Hub, a name in torchvision or timm, a folder, or a loaded model. A model of
        transformers, timm or torchvision gets its own preprocessing, and gives its pooled features. Any other gets
        floats in [0, 1], as (batch, channels, height, width). Floats that you have normalised, so that some are
        negative, keep their values for any model but an `Autoencoder`. No code from a model's repository is run.
    size : int, optional
        The images are resized to this many pixels a side. By default it is the size that the model was trained on.
    precision : {"fp32", "bf16"}, optional
        "bf16" runs the model under autocast in bfloat16, which keeps two or three digits. Its weights are not changed.
    volumes : bool
        Take each file, DICOM series or item as a volume. A `torch.nn.Module` gets each volume whole and not resized, as
        (1, channels, depth, height, width), and gives one row for it. A model given by name gives a row for each slice.
    device : str or torch.device, optional
        Where to compute. By default that is the device of `images` if it is a tensor, or else CUDA if there is one.

    Returns
    -------
    numpy.ndarray
        A float32 row for each image or volume. If the rows are slices, its `bags` holds the position of their volumes.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> lets.embed(torch.ones(5, 3, 8, 8), torch.nn.AdaptiveAvgPool2d(1)).shape
    (5, 3)
    """
    target = resolve_device(device, images)
    if volumes and isinstance(model, nn.Module):
        if size is not None:
            raise ValueError("Your network gets each volume as it is. Leave out size, and resize within the network.")
        network = ImageModel(model, type(model).__name__)
        network.uses_bfloat16 = means_bfloat16(precision)
        return encode_volumes(open_images(images, volumes), network, target)
    loaded = image_model(model, size, precision=precision)
    opened = open_images(images, volumes)
    source = opened.sources[0]
    if isinstance(model, Autoencoder) and isinstance(source, Stack) and list(source.shape) != model.image_shape:
        raise ValueError(f"The autoencoder takes images of shape {model.image_shape}; got {list(source.shape)}.")
    codes = Execution(opened, target).encode(loaded, [loaded.form(opened)])
    origin = loaded.describe(opened) if loaded.preprocessing else None
    if origin or opened.bags() is not None:
        return with_views(codes, (), origin, bags=opened.bags())
    return codes
