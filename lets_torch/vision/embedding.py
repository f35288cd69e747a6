"""Train or load an image encoder, and run it over many images."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, RichProgressBar
from torch import nn
from torch.utils.data import DataLoader

from ..arrays import chunks, numeric, to_tensor
from ..devices import CPU, Device, resolve_device
from ..models.lightning import contained, on_device
from ..options import check_count
from ..seeds import child_seed, resolve_seed
from .autoencoder import CHECKPOINT_FORMAT, Autoencoder, unit_pixels

_PIXELS_AT_ONCE = 2**18


def as_images(images: Any) -> torch.Tensor:
    """(n, channels, height, width) on the CPU, from that shape, (n, height, width), or channels last."""
    values = numeric(images, "images")
    if values.ndim not in (3, 4) or 0 in values.shape:
        raise ValueError(f"images must be (n, height, width) or (n, channels, height, width); got {values.shape}.")
    if values.dtype in (np.uint8, torch.uint8):
        tensor = (
            values.cpu() if isinstance(values, torch.Tensor) else torch.from_numpy(np.require(values, None, ["C", "W"]))
        )
    else:
        tensor = to_tensor(values, CPU).float()
        if not (tensor.min() >= 0 and tensor.max() <= 1):
            raise ValueError("images must be uint8, or floats in [0, 1] without NaN; rescale them.")
    if tensor.ndim == 3:
        return tensor[:, None]
    return tensor.permute(0, 3, 1, 2) if tensor.shape[1] > 4 >= tensor.shape[3] else tensor


class ImageDataModule(LightningDataModule):
    """Batches of images held in memory, without labels."""

    def __init__(self, train: Any, held_out: Any = None, *, batch_size: int = 64) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        self.train = as_images(train)
        self.held_out = None if held_out is None else as_images(held_out)
        self.batch_size = batch_size

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train, self.batch_size, shuffle=True)  # type: ignore[arg-type]

    def val_dataloader(self) -> Any:
        return [] if self.held_out is None else DataLoader(self.held_out, 4 * self.batch_size)  # type: ignore[arg-type]


def train_autoencoder(
    images: Any,
    *,
    code_size: int = 28,
    epochs: int = 10,
    batch_size: int = 64,
    seed: int | None = 0,
    device: Device = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
    **trainer_options: Any,
) -> Autoencoder:
    """Fit an `Autoencoder` to grey or colour images, uint8 or floats in [0, 1].

    `checkpoint` names a .ckpt file to write after every epoch, and `resume` continues from it. Other keywords, such
    as `accelerator`, `devices`, `strategy` and `precision`, go to Lightning's `Trainer` and replace `device`.
    """
    check_count("epochs", epochs)
    data = images if isinstance(images, ImageDataModule) else ImageDataModule(images, batch_size=batch_size)
    if not trainer_options.keys() & {"accelerator", "devices", "strategy"}:
        trainer_options = on_device(resolve_device(device, images)) | trainer_options
    callbacks = list(trainer_options.pop("callbacks", []))
    if progress:
        callbacks.append(RichProgressBar(console_kwargs={"stderr": True}))
    if checkpoint is not None:
        path = Path(checkpoint)
        if path.suffix != ".ckpt":
            raise ValueError(f"checkpoint must end in .ckpt; got {path}.")
        callbacks.append(ModelCheckpoint(path.parent, path.stem, enable_version_counter=False))
    with contained():
        torch.default_generator.manual_seed(child_seed(resolve_seed(seed), "autoencoder"))
        model = Autoencoder(data.train.shape[1:], code_size=code_size)
        if resume:
            _check_resumable(model, checkpoint)
        trainer = Trainer(
            max_epochs=epochs,
            logger=False,
            callbacks=callbacks,
            enable_checkpointing=checkpoint is not None,
            enable_progress_bar=progress,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            **trainer_options,
        )
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint if resume else None, weights_only=True)
    return model.float().eval()


def _check_resumable(model: Autoencoder, checkpoint: str | Path | None) -> None:
    if checkpoint is None:
        raise ValueError("resume=True needs the checkpoint to resume from.")
    stored = load_autoencoder(checkpoint).hparams
    if stored != model.hparams:
        raise ValueError(f"{checkpoint} was trained with {dict(stored)}, not with {dict(model.hparams)}.")


def read_weights(path: str | Path) -> dict[str, Any]:
    """A saved dictionary of tensors. Nothing in the file is executed."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged, or holds pickled objects, which are never loaded.") from error
    if not isinstance(stored, dict):
        raise ValueError(f"{path} holds a {type(stored).__name__}, not a dictionary of weights.")
    return stored


def load_autoencoder(path: str | Path) -> Autoencoder:
    """Open a checkpoint written by `train_autoencoder`."""
    stored = read_weights(path)
    if "lets_torch_format" not in stored:
        raise ValueError(f"{path} is not a lets_torch autoencoder checkpoint.")
    if stored["lets_torch_format"] > CHECKPOINT_FORMAT:
        raise ValueError(f"{path} was written by a newer lets_torch; upgrade to open it.")
    with torch.random.fork_rng([]):
        model = Autoencoder(**stored["hyper_parameters"])
    model.load_state_dict(stored["state_dict"])
    return model.eval()


@torch.no_grad()
def embed(images: Any, model: nn.Module, *, device: Device = None) -> np.ndarray:
    """One float32 row for each image. `model` is any module that takes batches of floats in [0, 1]."""
    target, pixels = resolve_device(device, images), as_images(images)
    if isinstance(model, Autoencoder) and list(pixels.shape[1:]) != model.image_shape:
        raise ValueError(f"The autoencoder takes images of shape {model.image_shape}; got {list(pixels.shape[1:])}.")
    home, training = next((weight.device for weight in model.parameters()), CPU), model.training
    model.to(target).eval()
    try:
        parts = chunks(len(pixels), pixels[0, 0].numel(), _PIXELS_AT_ONCE)
        codes = torch.cat([model(unit_pixels(pixels[part].to(target))).flatten(1) for part in parts])
    finally:
        model.to(home).train(training)
    return codes.float().cpu().numpy()


@torch.no_grad()
def reconstruction_error(model: Autoencoder, images: Any) -> float:
    """Mean squared error a pixel, on the scale from 0 to 1."""
    pixels = as_images(images)
    batches = (pixels[part].to(model.device) for part in chunks(len(pixels), pixels[0].numel(), _PIXELS_AT_ONCE))
    return float(sum((model.reconstruct(x) - unit_pixels(x)).square().sum() for x in batches)) / pixels.numel()
