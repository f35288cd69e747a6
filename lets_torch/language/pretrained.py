"""From a name, a folder or a loaded network to a `TextModel`. No code from a model's repository is run."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import nn

from .text_model import SentenceModel, TextModel, TextTower

Model = nn.Module | str | PathLike

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# transformers fetches an attention kernel from the Hub if a configuration names its repository.
_HUB_KERNEL = re.compile(r'"\w*implementation\w*": (?:\{[^}]*)?"[^"]*/')
_EXAMPLES = "'google/siglip-base-patch16-224' for images or 'sentence-transformers/all-MiniLM-L6-v2' for texts"


@dataclass(frozen=True)
class _Stored:
    """A model that is not loaded yet. `source` is its folder or its name on the Hub, and `name` is for a record.

    A model that `is_dual` embeds both images and texts, as CLIP does.
    """

    source: str
    name: str
    is_dual: bool


def check_text_side(model: Model | None) -> None:
    """Refuse a model that cannot embed words. Only its configuration and tokenizer are read, and no weights."""
    if isinstance(model, nn.Module):
        _loaded(model)
        return
    stored = _stored(model)
    if stored.is_dual:
        _tokenizer(stored.source, stored.name)
    else:
        _import_extra("sentence_transformers")


def text_model(model: Model) -> TextModel:
    """Return the text side of the `model`, or refuse it by name if it has none."""
    if isinstance(model, nn.Module):
        return _loaded(model)
    stored = _stored(model)
    with _quiet(), torch.random.fork_rng([]), torch.inference_mode(False):
        if stored.is_dual:
            return _load_dual(stored)
        network = _import_extra("sentence_transformers").SentenceTransformer(
            stored.source, device="cpu", trust_remote_code=False, model_kwargs={"dtype": torch.float32}
        )
    return SentenceModel(network, stored.name, stored.source)


def _load_dual(stored: _Stored) -> TextModel:
    tokenizer = _tokenizer(stored.source, stored.name)
    network, loading = _import_extra("transformers").AutoModel.from_pretrained(
        stored.source, trust_remote_code=False, weights_only=True, dtype=torch.float32, output_loading_info=True
    )
    absent = sorted(key for key in loading["missing_keys"] if key.startswith("text_"))
    if absent:
        raise ValueError(f"{stored.source} does not hold the weights of its text side: it lacks {absent[0]!r}.")
    return TextTower(network, stored.name, stored.source, tokenizer)


def _loaded(model: Any) -> TextModel:
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module
    # torch.compile wraps a model too.
    model = getattr(model, "_orig_mod", model)
    is_sentence_model = any(kind.__name__ == "SentenceTransformer" for kind in type(model).__mro__)
    if is_sentence_model:
        source = getattr(getattr(model, "tokenizer", None), "name_or_path", "")
    else:
        source = getattr(model, "name_or_path", "")
    name = f"a {type(model).__name__}"
    if source:
        name += f" from {source}"

    if is_sentence_model:
        return SentenceModel(model, name, source)
    if hasattr(model, "get_text_features"):
        return TextTower(model, name, source, _tokenizer(source, name))
    if getattr(model, "main_input_name", None) == "input_ids":
        raise ValueError(f"Give {name} by its name or folder, or as a SentenceTransformer, which knows how to pool it.")
    raise _no_text_side(name)


def _stored(model: object) -> _Stored:
    if not isinstance(model, str | PathLike):
        raise ValueError(f"Words need a model that embeds them, such as {_EXAMPLES}; got {model!r}.")
    folder = Path(model).expanduser()
    if folder.is_dir():
        source = str(folder.resolve())
        file = _description_in(folder)
        name = f"the model in {Path(source).name}"
    elif isinstance(model, str) and _HUB_NAME.fullmatch(model):
        source = model
        file = _description_on_hub(model)
        # The cache keeps each revision in a folder of its name.
        name = f"{model} (revision {file.parent.name[:7]})"
    else:
        raise ValueError(
            f"{str(model)!r} is no folder, and no name of the form owner/model. The models of torchvision and timm "
            f"have no text side. Use one such as {_EXAMPLES}."
        )
    is_dual = file.name == "config.json" and _is_dual(file, source)
    return _Stored(source, name, is_dual)


# A model of sentence-transformers that wraps no transformer has only the second.
_DESCRIPTIONS = ("config.json", "modules.json")


def _description_in(folder: Path) -> Path:
    for name in _DESCRIPTIONS:
        if (folder / name).is_file():
            return folder / name
    raise ValueError(f"The folder {folder} has no config.json. Save a model there with save_pretrained.")


def _description_on_hub(model: str) -> Path:
    hub = _import_extra("huggingface_hub")
    for name in _DESCRIPTIONS:
        try:
            return Path(hub.hf_hub_download(model, name))
        except (hub.errors.LocalEntryNotFoundError, hub.errors.HfHubHTTPError) as error:
            cause = error
    if isinstance(cause, hub.errors.LocalEntryNotFoundError):
        raise ConnectionError(
            f"{model} is no folder, has not been downloaded before, and cannot be fetched from the Hugging Face Hub. "
            "Check the name and the network, or download the model elsewhere and give its folder."
        ) from cause
    raise ValueError(
        f"{model} is no folder, and the Hugging Face Hub does not give its config.json. Check the name. For a private "
        "or gated model, run: hf auth login"
    ) from cause


def _is_dual(file: Path, source: str) -> bool:
    """Return whether the configuration is that of a model for both images and texts, and refuse one for no texts."""
    transformers = _import_extra("transformers")
    try:
        config = dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"The config.json of {source} is damaged: {error}.") from error
    is_known = config.get("model_type") in transformers.CONFIG_MAPPING
    needs_code = ("auto_map" in config and not is_known) or _HUB_KERNEL.search(json.dumps(config))
    if needs_code:
        raise ValueError(
            f"{source} needs code from a repository, which is never run. If you trust it, load it yourself."
        )
    if not is_known:
        if (file.parent / "modules.json").is_file():
            return False
        raise _no_text_side(source)
    architecture = transformers.MODEL_MAPPING.get(transformers.CONFIG_MAPPING[config["model_type"]], None)
    if hasattr(architecture, "get_text_features"):
        return True
    if getattr(architecture, "main_input_name", None) != "input_ids":
        raise _no_text_side(source)
    return False


def _no_text_side(name: str) -> ValueError:
    return ValueError(f"The model must embed words, and {name} has no text side. Use one such as {_EXAMPLES}.")


def _tokenizer(source: str, name: str) -> Any:
    """Return the tokenizer that was published with the model."""
    is_saved_alone = Path(source).is_dir() and not any(Path(source).glob("tokenizer*.json"))
    if not source or is_saved_alone:
        raise ValueError(f"There is no tokenizer with {name}. Save the model and its processor in one folder.")
    with _quiet():
        return _import_extra("transformers").AutoTokenizer.from_pretrained(source, trust_remote_code=False)


def _import_extra(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This model needs {name.partition('.')[0]}, which cannot be imported ({error}). Install lets_torch with "
            "its 'text' extra, or run: pip install sentence-transformers sentencepiece protobuf"
        ) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """transformers draws a bar for every model, and lists the weights of each head that is left off."""
    logging = _import_extra("transformers.utils.logging")
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    hook = logging.set_tqdm_hook(lambda bar, arguments, options: bar(*arguments, **options | {"disable": True}))
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(hook)
