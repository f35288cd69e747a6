"""Which model turns images into features, as a caller's options say. A new kind is an option and a branch here.

The command reads the options for its help, so torch is imported only when the work starts.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..advice import option_name, setting
from ..feedback import SILENT, Feedback
from ..options import option

if TYPE_CHECKING:
    from ..devices import Device
    from ..io.images.collection import Images
    from ..preprocessing.features import Features
    from .execution import Execution
    from .image_model import ImageModel

_MODEL_HELP = (
    "Describe the images or texts with this pretrained model. Give a name on the Hugging Face Hub such as "
    "facebook/dinov2-small, a name in torchvision or timm, or a folder."
)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options for a pretrained model. In the library, `model` may also be a path or a loaded network."""

    title: ClassVar[str] = "Images and pretrained models"

    model: str | None = option(None, _MODEL_HELP)
    weights: Path | None = option(
        None, "Load the model's weights from this file, such as a checkpoint of your own training."
    )
    size: int | None = option(
        None,
        "Resize the images to this many pixels a side for the model. Default: the size that a pretrained model was "
        "trained on, or at most 64 for a new autoencoder.",
    )
    precision: str | None = option(
        None, "Run the pretrained model in this precision: fp32, or bf16 for bfloat16. Default: fp32."
    )
    skip_unreadable: bool = option(
        False, "Leave out images that cannot be read, instead of stopping.", flag="--skip-unreadable"
    )


@dataclass(frozen=True, kw_only=True)
class ImageOptions(ModelOptions):
    """The options for a pretrained model, and those for an autoencoder in its place."""

    epochs: int | None = option(
        None, "Train an autoencoder on the images for this many epochs, and use its codes as the features."
    )
    checkpoint: Path | None = option(
        None, "Load a trained autoencoder from this .ckpt file, and use its codes as the features."
    )


@dataclass
class ImageEncoder:
    """The `encode` of `read_features`, for the library and the command alike.

    Attributes:
        check_pool: Is given the number of images before the slow work starts, and may refuse it.
        image_column: A manifest's column of images, if it is not to be detected.
        volumes: Whether a folder or manifest that is written as features holds volumes.
        keeps_outputs: Whether the features are to come with the model's own outputs, as their `embeddings`.
    """

    options: ImageOptions
    seed: int
    device: "Device"
    feedback: Feedback = SILENT
    check_pool: Callable[[int], None] | None = None
    image_column: str | None = None
    volumes: bool = False
    keeps_outputs: bool = False
    has_read_images: bool = field(default=False, init=False)

    def __call__(self, sources: Sequence[Any]) -> "Features":
        """Return the features of all images. Several sources are groups, and the features are blind to the group."""
        self.has_read_images = True
        if self.options.epochs is not None or self.options.checkpoint:
            return self._codes(sources)
        model = self._pretrained()
        return self._views(self._open(sources), model)

    @property
    def expects_images(self) -> bool:
        """Whether some option is given that only images can use."""
        return self._has_model or bool(self._model_settings)

    @property
    def _has_model(self) -> bool:
        return self.options.model not in (None, "")

    @property
    def _model_settings(self) -> list[str]:
        """The names of those options that are given and need a model."""
        return [name for name in ("weights", "size", "precision") if getattr(self.options, name) is not None]

    def check_used(self, source: Path | str = "the input") -> None:
        """Refuse a model that `read_features` had no use for, which would else be passed over in silence."""
        if self.expects_images and not self.has_read_images:
            unused = "model" if self._has_model else self._model_settings[0]
            raise ValueError(
                f"{option_name(unused)} is for a folder, manifest or data set of images, and {source} was read as "
                "rows of features. An array of images must go through image_features first. For texts, name their "
                f"column with {setting('text_column')}."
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
        """Write and return the features of `image_features`. Until then, finished work is kept beside `output`."""
        from .execution import open_cluster
        from .resuming import SavedWork

        model = self._pretrained(backbone)
        images = self._open([folder])
        parts = output.with_name(f"{output.name}.parts")
        saved = SavedWork(parts, images, model, self.seed, self.device, self.keeps_outputs)
        if saved.replaces_other:
            self.feedback.say(f"{saved.root} held an unfinished run with other images or options, which was removed.")
        if saved.is_resumed:
            self.feedback.say(f"Resuming from {saved.root}.")
        with open_cluster(jobs, scheduler, self.device) as cluster:
            features = self._views(images, model, batch_size=batch_size, saved=saved, cluster=cluster)
        features = self.write(features, output)
        saved.remove()
        return features

    def write_codes(self, folder: Path, output: Path, backbone: str | None, **training: Any) -> "Features":
        """Write and return the codes of the pretrained model if there is one, and else those of an autoencoder."""
        return self.write(self._codes([folder], backbone, **training), output)

    def write(self, features: "Features", output: Path) -> "Features":
        """Write the features as a .npz file that `read_features` reads, and return them."""
        from ..io.numpy_files import StoredArray, write_array

        scores = np.empty((0, 0)) if features.metadata.hint is None else features.metadata.hint
        phrases = dict(zip(features.phrases, scores.T.tolist(), strict=True))
        described = (features.values, features.ids, features.thumbnails, features.views, features.made_by)
        write_array(output, StoredArray(*described, bags=features.bags, texts=features.texts, phrases=phrases))
        return features

    def _views(self, images: "Images", model: "ImageModel | None", **execution_options: Any) -> "Features":
        """Return the features that `image_features` gives."""
        from ..preprocessing.views import origin_of
        from .image_features import OWN_ORIGIN, joined_views

        with self._execution(images, "Describing images", **execution_options) as execution:
            values, outputs = joined_views(execution, model, self.seed, self.keeps_outputs)
        features = _as_features(values, origin_of(values) or OWN_ORIGIN, execution)
        features.embeddings = outputs
        return features

    def _codes(self, sources: Sequence[Any], backbone: str | None = None, **training: Any) -> "Features":
        """Return a model's own outputs, as `embed` gives them."""
        options = self.options
        if options.checkpoint and (self._has_model or backbone or options.size):
            raise ValueError("--checkpoint fixes the model and the size; leave out --model, --backbone and --size.")
        if self._has_model and options.epochs is not None:
            raise ValueError("--epochs trains an autoencoder, and --model takes a trained network. Leave one out.")
        # An autoencoder has a size too.
        wants_pretrained = self._has_model or backbone or options.weights or options.precision
        model = self._pretrained(backbone) if wants_pretrained else None
        images = self._open(sources)
        if model is None:
            model = self._autoencoder(images, **training)
        with self._execution(images, "Encoding images") as execution:
            codes = execution.encode(model, [model.form(images)])
        return _as_features(codes, model.describe(images), execution)

    def _pretrained(self, backbone: str | None = None) -> "ImageModel | None":
        """Return the pretrained model that the options name, or None if they name none."""
        from .image_model import ImageModel
        from .pretrained import image_model, means_bfloat16

        options = self.options
        if self._has_model and backbone:
            raise ValueError("--model takes the place of --backbone. Leave one out.")
        if self._has_model:
            assert options.model is not None
            self.feedback.say(f"Loading {options.model if isinstance(options.model, str) else 'the model'}.")
            return image_model(options.model, options.size, options.weights, options.precision)
        if backbone and options.weights:
            from .backbones import load_backbone

            network = load_backbone(backbone, options.weights, options.size)
            model = ImageModel(network, f"torchvision's {backbone} with the weights in {options.weights.name}")
            model.uses_bfloat16 = means_bfloat16(options.precision)
            return model
        if backbone:
            raise ValueError(f"--backbone and --weights go together. To download weights, use --model {backbone}.")
        if self._model_settings:
            raise ValueError(f"{option_name(self._model_settings[0])} and {option_name('model')} go together.")
        return None

    def _autoencoder(self, images: "Images", **training: Any) -> "ImageModel":
        """Return the autoencoder in the options' checkpoint, or else one that is trained on these images."""
        from .embedding import ImageDataModule, enough_epochs, load_autoencoder, train_autoencoder, training_form
        from .image_model import ImageModel

        name = "a convolutional autoencoder"
        if self.options.checkpoint:
            return ImageModel(load_autoencoder(self.options.checkpoint), name)
        form = training_form(images, self.options.size)
        data = ImageDataModule(images, form=form)
        epochs = self.options.epochs
        if epochs is None:
            epochs = enough_epochs(len(data.train_dataloader()))
        self.feedback.say(f"Training the autoencoder for {epochs} epochs, at {form.height} x {form.width} pixels.")
        shows_bar = self.feedback is not SILENT
        network = train_autoencoder(
            data, epochs=epochs, seed=self.seed, device=self.device, progress=shows_bar, **training
        )
        return ImageModel(network, name)

    def _open(self, sources: Sequence[Any]) -> "Images":
        """Return the images of all sources, once they have been checked and counted."""
        from ..io.images.collection import Images

        with self.feedback.progress_bar() as show:
            images = Images(
                sources,
                image_column=self.image_column,
                skip_unreadable=self.options.skip_unreadable,
                volumes=self.volumes,
                progress=partial(show, "Checking images"),
            )
        kind = {1: "grey", 3: "colour"}.get(images.channels, f"{images.channels}-channel")
        self.feedback.say(f"{len(images):,} {kind} images.")
        if self.check_pool:
            self.check_pool(len(images))
        return images

    @contextmanager
    def _execution(self, images: "Images", title: str, **options: Any) -> Iterator["Execution"]:
        """Yield a pass over the images, whose progress is shown under `title`."""
        from ..devices import CPU, resolve_device
        from .execution import Execution

        # With a cluster, this machine need not have the workers' kind of device.
        device = CPU if options.get("cluster") else resolve_device(self.device)
        # Only a study shows thumbnails, and it has one source.
        keeps_thumbnails = len(images.sources) == 1
        with self.feedback.progress_bar() as show:
            yield Execution(images, device, progress=partial(show, title), keeps_thumbnails=keeps_thumbnails, **options)


def _as_features(values: np.ndarray, origin: str, execution: "Execution") -> "Features":
    """Return the `values` of the execution's images together with their ids, groups, thumbnails and notes."""
    from ..io.images.files import Folder
    from ..preprocessing.features import Features
    from ..preprocessing.views import origin_notes, views_of, with_views

    images = execution.images
    notes = [*images.notes, *origin_notes(with_views(values, (), origin))]
    features = Features(np.asarray(values), images.ids(), notes=notes, views=views_of(values), made_by=origin)
    features.bags = images.bags()
    if execution.keeps_thumbnails:
        features.thumbnails = execution.thumbnails.pixels
    first, *others = images.sources
    if others:
        features.groups = np.repeat(range(len(images.sources)), [len(source) for source in images.sources])
    elif isinstance(first, Folder):
        features.folder = first.path.resolve()
    return features
