"""What models of images and of texts share: optional libraries, and names and configurations on the Hugging Face Hub.

No code from a model's repository is ever run.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from .advice import install_advice

_HUB_NAME = re.compile(r"(?P<repository>\w[\w.-]*/\w[\w.-]*)(@(?P<revision>\w[\w./-]*))?")
_SHORT_COMMIT = re.compile(r"[0-9a-f]{7,39}")
# transformers fetches an attention kernel from the Hub if a configuration names its repository.
_HUB_KERNEL = re.compile(r'"\w*implementation\w*": (?:\{[^}]*)?"[^"]*/')


def import_extra(name: str, extra: str = "models") -> ModuleType:
    """Return a module of an `extra`, which is installed and imported only for those who use it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This model needs {name.partition('.')[0]}, which cannot be imported ({error}). {install_advice(extra)}"
        ) from error


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Silence transformers, which draws a bar for every model and lists the weights of each head that is left off."""
    logging = import_extra("transformers.utils.logging")
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    previous_hook = logging.set_tqdm_hook(_disabled_bar)
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(previous_hook)


def _disabled_bar(make_bar: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """Return the progress bar that transformers asks for, set to draw nothing."""
    options = options | {"disable": True}
    return make_bar(*arguments, **options)


@dataclass(frozen=True)
class StoredModel:
    """A model that is not loaded yet.

    Attributes:
        source: Its folder, or its repository on the Hub.
        name: What a study's record calls it.
        file: The file of JSON that describes it.
        revision: The one that was asked for on the Hub, if any.
    """

    source: str
    name: str
    file: Path
    revision: str | None = None

    def config(self) -> dict[str, Any]:
        """Return what its `file` holds."""
        try:
            return dict(json.loads(self.file.read_bytes()))
        except (ValueError, TypeError) as error:
            raise ValueError(f"The {self.file.name} of {self.source} is damaged: {error}.") from error

    def is_known_to_transformers(self) -> bool:
        """Return whether transformers has the model's classes, and refuse one that needs code from a repository."""
        config = self.config()
        is_known = config.get("model_type") in import_extra("transformers").CONFIG_MAPPING
        needs_own_classes = "auto_map" in config and not is_known
        names_hub_kernel = _HUB_KERNEL.search(json.dumps(config)) is not None
        if needs_own_classes or names_hub_kernel:
            raise ValueError(
                f"{self.source} needs code from a repository, which is never run. If you trust it, load it yourself."
            )
        return is_known


def in_folder(folder: Path, file_names: Sequence[str] = ("config.json",)) -> StoredModel:
    """Return the model in a folder, which the first of the `file_names` that is there describes."""
    for file_name in file_names:
        if (folder / file_name).is_file():
            place = folder.resolve()
            return StoredModel(str(place), f"the model in {place.name}", place / file_name)
    raise ValueError(f"The folder {folder} has no config.json. Save a model there with save_pretrained.")


def is_hub_name(name: str) -> bool:
    """Return whether a name has the form owner/model or owner/model@revision."""
    return bool(_HUB_NAME.fullmatch(name))


def on_hub(name: str, file_names: Sequence[str] = ("config.json",)) -> StoredModel:
    """Return the model called owner/model or owner/model@revision on the Hub, without its weights.

    Only one file is downloaded: the first of the `file_names` that its repository has.
    """
    hub = import_extra("huggingface_hub")
    repository, _, asked = name.partition("@")
    revision = _full_revision(repository, asked or None)
    for file_name in file_names:
        try:
            file = Path(hub.hf_hub_download(repository, file_name, revision=revision))
        except (hub.errors.LocalEntryNotFoundError, hub.errors.HfHubHTTPError) as error:
            cause = error
        else:
            # The cache keeps each commit in a folder of its name.
            return StoredModel(repository, f"{repository} (revision {file.parent.name[:7]})", file, revision)
    if isinstance(cause, hub.errors.LocalEntryNotFoundError):
        raise ConnectionError(
            f"{name} is not a folder, has not been downloaded before, and cannot be fetched from the Hugging Face "
            "Hub. Check the name and the network, or download the model elsewhere and give its folder."
        ) from cause
    raise ValueError(
        f"{name} is not a folder, and the Hugging Face Hub does not give its config.json (status "
        f"{cause.response.status_code}). Check the name. For a private or gated model, run: hf auth login"
    ) from cause


def _full_revision(repository: str, revision: str | None) -> str | None:
    """Return the full hash for a short commit hash that is in the cache, and any other revision as it is.

    A study records the short hash, and offline the Hub's client finds only the full one.
    """
    if revision is None or not _SHORT_COMMIT.fullmatch(revision):
        return revision
    cache = Path(import_extra("huggingface_hub.constants").HF_HUB_CACHE)
    snapshots = cache / f"models--{repository.replace('/', '--')}" / "snapshots"
    return next((folder.name for folder in snapshots.glob(f"{revision}*")), revision)
