"""Train the convolutional autoencoder, and write its checkpoint, reconstructions and embeddings."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option, Typer

import lets_torch as lets
from lets_torch.cli.console import run_app, say
from lets_torch.io.output import whole_file

_SHOWN_IMAGES = 12
app = Typer(add_completion=False)


@app.command(help=__doc__)
def train(
    data_dir: Annotated[
        Path | None, Option(help="Read MNIST from MNIST/raw in this folder. Default: the 5,000 bundled digits.")
    ] = None,
    download: Annotated[bool, Option("--download", help="Fetch MNIST into --data-dir if it is missing.")] = False,
    images: Annotated[Path | None, Option(help="Train on the images in this folder, in place of MNIST.")] = None,
    output: Annotated[Path, Option("--output", "-o", help="Write the files in this folder.")] = Path("autoencoder"),
    epochs: Annotated[
        int | None, Option(help="Train for this many epochs. Default: at least 10 epochs and 600 steps.")
    ] = None,
    batch_size: Annotated[int, Option(help="Train on this many images at a time.")] = 64,
    code_size: Annotated[int, Option(help="Describe each image by this many numbers.")] = 28,
    seed: Annotated[int, Option(help="Draw the first weights and the order of the images with this seed.")] = 0,
    resume: Annotated[bool, Option("--resume", help="Continue from the checkpoint in --output.")] = False,
    accelerator: Annotated[str, Option(help="Train on this Lightning accelerator, such as cpu or gpu.")] = "auto",
    devices: Annotated[str, Option(help="Train on this many devices, or on those of a list such as 0,1.")] = "1",
    strategy: Annotated[str, Option(help="Share the work by this Lightning strategy, such as ddp.")] = "auto",
    precision: Annotated[str, Option(help="Train in this Lightning precision, such as bf16-mixed.")] = "32-true",
) -> None:
    from lets_torch.datasets.mnist import MNISTDataModule, bundled_digits
    from lets_torch.io.images.collection import Images
    from lets_torch.report.pictures import reconstruction_figure
    from lets_torch.vision.autoencoder import reconstruction_errors
    from lets_torch.vision.embedding import ImageDataModule

    columns: dict[str, Any]
    data: ImageDataModule
    if images:
        folder = Images([images])
        say(*folder.notes)
        data = ImageDataModule(folder, batch_size=batch_size)
        columns = {"ids": folder.ids()}
    elif data_dir:
        data = MNISTDataModule(data_dir, batch_size=batch_size, download=download)
        columns = {"digits": data.digits}
    else:
        pixels, digits = bundled_digits()
        data = ImageDataModule(pixels, batch_size=batch_size)
        columns = {"digits": digits}
    hardware: dict[str, Any] = {"accelerator": accelerator, "devices": devices, "strategy": strategy}
    model = lets.train_autoencoder(
        data,
        code_size=code_size,
        epochs=epochs,
        seed=seed,
        checkpoint=output / "autoencoder.ckpt",
        resume=resume,
        progress=True,
        precision=precision,
        **hardware,
    )
    if not model.trainer.is_global_zero:
        return
    # The images in memory are in [0, 1] already; the checkpoint keeps their first range.
    model.levels = None
    kind = "Training"
    shown = data.train
    if data.held_out is not None:
        kind = "Test"
        shown = data.held_out
    codes = lets.embed(data.train, model)
    with whole_file(output / "embeddings.npz") as file:
        np.savez(file, features=codes, **columns)
    step = max(1, len(shown) // _SHOWN_IMAGES)
    reconstruction_figure(model, shown[::step][:_SHOWN_IMAGES]).write(output / "reconstructions.png")
    errors = reconstruction_errors(model, shown)
    print(f"{kind} MSE a pixel: {errors.model:.5f}", flush=True)
    say(f"The mean image's: {errors.mean_image:.5f}")
    say(f"Wrote autoencoder.ckpt, embeddings.npz and reconstructions.png in {output}.")


if __name__ == "__main__":
    run_app(app)
