"""Which model turns a folder of images into features. A new kind is an option here, and a branch where it is used.

The command reads the options for its help, so torch is imported only when the work starts.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..feedback import SILENT, Feedback
from ..io.output import whole_file
from ..options import option

if TYPE_CHECKING:
    from ..devices import Device
    from ..io.images.collection import Images
    from ..preprocessing.features import Features
    from .execution import Execution
    from .image_model import ImageModel

_MODEL_HELP = (
    "A pretrained model: a name on the Hugging Face Hub such as facebook/dinov2-small, a name in torchvision or timm, "
    "or a folder."
)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    title: ClassVar[str] = "Reading images"

    model: str | None = option(None, _MODEL_HELP)
    weights: Path | None = option(None, "A file of weights for the model, such as a checkpoint of your own training.")
    size: int | None = option(None, "The side in pixels that the model sees. Default: the one it was trained on.")
    skip_unreadable: bool = option(False, "Leave out images that cannot be read.", flag="--skip-unreadable")


@dataclass(frozen=True, kw_only=True)
class ImageOptions(ModelOptions):
    epochs: int | None = option(None, "Train an autoencoder for this long, and use its codes.")
    checkpoint: Path | None = option(None, "Use the codes of this trained autoencoder (.ckpt).")


@dataclass
class LibraryEncoder:
    """The `encode` of `read_features` for the library's functions. `model` and `size` are as in `image_features`."""

    seed: int
    device: "Device"
    model: Any = None
    size: int | None = None
    has_read_images: bool = field(default=False, init=False)

    def __call__(self, sources: Sequence[Any]) -> "Features":
        from .encoding import encode_images

        self.has_read_images = True
        return encode_images(sources, seed=self.seed, device=self.device, model=self.model, size=self.size)

    @property
    def expects_images(self) -> bool:
        return self.model is not None or self.size is not None

    def check_used(self) -> None:
        """After `read_features`. Else a model would be passed over in silence."""
        if self.expects_images and not self.has_read_images:
            raise ValueError(
                "model and size are for a folder, manifest or data set of images, and the input was read as rows of "
                "features. Pass an array of images through image_features first."
            )


@dataclass
class FolderEncoder:
    """The same for the command. `check_pool` is given the number of images before the slow work starts."""

    options: ImageOptions
    seed: int
    device: "Device"
    feedback: Feedback = SILENT
    check_pool: Callable[[int], None] | None = None
    image_column: str | None = None
    has_read_images: bool = field(default=False, init=False)

    def __call__(self, folders: Sequence[Path]) -> "Features":
        from .encoding import view_features

        self.has_read_images = True
        if self.options.epochs is not None or self.options.checkpoint:
            return self._embed(folders)
        model = self._pretrained()
        images = self._open(folders)
        with self._execution("Describing images") as execution:
            return view_features(images, model, self.seed, execution)

    @property
    def expects_images(self) -> bool:
        return bool(self.options.model or self.options.weights or self.options.size)

    def check_used(self, source: Path | str) -> None:
        """After `read_features`. Else a model would be passed over in silence."""
        if self.expects_images and not self.has_read_images:
            raise ValueError(
                f"--model, --weights and --size are for a folder or manifest of images, and {source} was read as "
                "rows of features."
            )

    def write_features(
        self,
        folder: Path,
        output: Path,
        *,
        backbone: str | None,
        batch_size: int | None,
        jobs: int,
        scheduler: str | None,
    ) -> "Features":
        """As `image_features`. Until `output` is written, finished work is kept beside it."""
        from .cluster import open_cluster
        from .encoding import view_features
        from .resuming import SavedWork

        model = self._pretrained(backbone)
        images = self._open([folder])
        saved = SavedWork(output.with_name(f"{output.name}.parts"), images, model, self.seed)
        if saved.replaces_other:
            self.feedback.say(f"{saved.root} held an unfinished run with other images or options, which was removed.")
        if saved.is_resumed:
            self.feedback.say(f"Resuming from {saved.root}.")
        with (
            open_cluster(jobs, scheduler, self.device) as cluster,
            self._execution("Describing images", batch_size=batch_size, saved=saved, cluster=cluster) as execution,
        ):
            features = view_features(images, model, self.seed, execution)
        _save(features, output)
        saved.remove()
        return features

    def write_codes(self, folder: Path, output: Path, backbone: str | None, **training: Any) -> "Features":
        """As `embed`: the codes of the pretrained model if there is one, and else of an autoencoder."""
        features = self._embed([folder], backbone, **training)
        _save(features, output)
        return features

    def _embed(self, folders: Sequence[Path], backbone: str | None = None, **training: Any) -> "Features":
        from .encoding import model_features

        options = self.options
        if options.checkpoint and (options.model or backbone or options.size):
            raise ValueError("--checkpoint fixes the model and the size; leave out --model, --backbone and --size.")
        if options.model and options.epochs is not None:
            raise ValueError("--epochs trains an autoencoder, and --model takes a trained network. Leave one out.")
        model = self._pretrained(backbone) if options.model or backbone or options.weights else None
        images = self._open(folders)
        model = model or self._autoencoder(images, **training)
        with self._execution("Encoding images") as execution:
            return model_features(images, model, execution)

    def _pretrained(self, backbone: str | None = None) -> "ImageModel | None":
        from .backbone import load_backbone
        from .image_model import ImageModel
        from .pretrained import image_model

        name, weights, size = self.options.model, self.options.weights, self.options.size
        if name and backbone:
            raise ValueError("--model takes the place of --backbone. Leave one out.")
        if name:
            # `lets.plan` may pass a model that is loaded already.
            self.feedback.say(f"Loading {name if isinstance(name, str) else 'the model'}.")
            return image_model(name, size, weights)
        if backbone and weights:
            network = load_backbone(backbone, weights, size)
            return ImageModel(network, f"torchvision's {backbone} with the weights in {weights.name}")
        if backbone:
            raise ValueError(f"--backbone and --weights go together. To download weights, use --model {backbone}.")
        if weights or size is not None:
            raise ValueError(f"{'--weights' if weights else '--size'} and --model go together.")
        return None

    def _open(self, folders: Sequence[Path]) -> "Images":
        from ..io.images.collection import Images

        with self.feedback.progress_bar() as show:
            progress = partial(show, "Checking images")
            skip = self.options.skip_unreadable
            images = Images(folders, image_column=self.image_column, skip_unreadable=skip, progress=progress)
        kind = {1: "grey", 3: "colour"}.get(images.channels, f"{images.channels}-channel")
        self.feedback.say(f"{len(images):,} {kind} images.")
        if self.check_pool:
            self.check_pool(len(images))
        return images

    def _autoencoder(self, images: "Images", **training: Any) -> "ImageModel":
        from .embedding import load_autoencoder
        from .encoding import fit_autoencoder
        from .image_model import ImageModel

        if self.options.checkpoint:
            return ImageModel(load_autoencoder(self.options.checkpoint), "a convolutional autoencoder")
        training |= {"epochs": self.options.epochs, "size": self.options.size, "seed": self.seed, "device": self.device}
        network = fit_autoencoder(images, announce=None if self.feedback is SILENT else self.feedback.say, **training)
        return ImageModel(network, "a convolutional autoencoder")

    @contextmanager
    def _execution(self, work: str, **options: Any) -> Iterator["Execution"]:
        from ..devices import CPU, resolve_device
        from .execution import Execution

        # With a cluster, this machine need not have the workers' kind of device.
        device = CPU if options.get("cluster") else resolve_device(self.device)
        with self.feedback.progress_bar() as show:
            yield Execution(device, progress=partial(show, work), **options)


def _save(features: "Features", path: Path) -> None:
    """As a .npz file that `read_features` reads."""
    with whole_file(path) as file:
        ids, thumbnails, views = np.array(features.ids), np.asarray(features.thumbnails), np.array(features.views, int)
        origin = features.made_by or ""
        np.savez(file, features=features.values, ids=ids, thumbnails=thumbnails, views=views, origin=origin)
