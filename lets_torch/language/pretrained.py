"""From a name, a folder or a loaded network to a `TextModel`. No code from a model's repository is run."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..advice import setting
from ..hub import StoredModel, import_extra, in_folder, is_hub_name, on_hub, quiet_transformers
from .text_model import SentenceModel, TextModel, TextTower

Model = nn.Module | str | PathLike

# A model of sentence-transformers that wraps no transformer has only the second.
_DESCRIPTIONS = ("config.json", "modules.json")
_EXAMPLES = "'google/siglip-base-patch16-224' for images or 'sentence-transformers/all-MiniLM-L6-v2' for texts"


def check_text_side(model: Model | None) -> None:
    """Refuse a model that cannot embed words. Only its configuration and tokenizer are read, and no weights."""
    if isinstance(model, nn.Module):
        _loaded(model)
        return
    stored = _stored(model)
    if _is_dual(stored):
        _tokenizer(stored.source, stored.name, stored.revision)
    else:
        import_extra("sentence_transformers", "text")


def text_model(model: Model) -> TextModel:
    """Return the text side of the `model`, or refuse it by name if it has none."""
    if isinstance(model, nn.Module):
        return _loaded(model)
    stored = _stored(model)
    with quiet_transformers(), torch.random.fork_rng([]), torch.inference_mode(False):
        if _is_dual(stored):
            return _load_dual(stored)
        network = import_extra("sentence_transformers", "text").SentenceTransformer(
            stored.source,
            revision=stored.revision,
            device="cpu",
            trust_remote_code=False,
            model_kwargs={"dtype": torch.float32},
        )
    return SentenceModel(network, stored.name, stored.source)


def _load_dual(stored: StoredModel) -> TextModel:
    tokenizer = _tokenizer(stored.source, stored.name, stored.revision)
    network, loading = import_extra("transformers").AutoModel.from_pretrained(
        stored.source,
        revision=stored.revision,
        trust_remote_code=False,
        weights_only=True,
        dtype=torch.float32,
        output_loading_info=True,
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


def _stored(model: object) -> StoredModel:
    if not isinstance(model, str | PathLike):
        given = f". Name it with {setting('model')}" if model is None else f"; got {model!r}"
        raise ValueError(f"Words need a model that embeds them, such as {_EXAMPLES}{given}.")
    # Else a missing library would be put down to the extra for images.
    import_extra("transformers", "text")
    folder = Path(model).expanduser()
    if folder.is_dir():
        return in_folder(folder, _DESCRIPTIONS)
    if isinstance(model, str) and is_hub_name(model):
        return on_hub(model, _DESCRIPTIONS)
    raise ValueError(
        f"{str(model)!r} is neither a folder nor a name of the form owner/model. The models of torchvision and timm "
        f"have no text side. Use one such as {_EXAMPLES}."
    )


def _is_dual(stored: StoredModel) -> bool:
    """Return whether the model embeds both images and texts, as CLIP does, and refuse one that embeds no texts."""
    if stored.file.name != "config.json":
        return False
    if not stored.is_known_to_transformers():
        if stored.file.with_name("modules.json").is_file():
            return False
        raise _no_text_side(stored.source)
    transformers = import_extra("transformers")
    architecture = transformers.MODEL_MAPPING.get(transformers.CONFIG_MAPPING[stored.config()["model_type"]], None)
    if hasattr(architecture, "get_text_features"):
        return True
    if getattr(architecture, "main_input_name", None) != "input_ids":
        raise _no_text_side(stored.source)
    return False


def _no_text_side(name: str) -> ValueError:
    return ValueError(f"The model must embed words, and {name} has no text side. Use one such as {_EXAMPLES}.")


def _tokenizer(source: str, name: str, revision: str | None = None) -> Any:
    """Return the tokenizer that was published with the model."""
    is_saved_alone = Path(source).is_dir() and not any(Path(source).glob("tokenizer*.json"))
    if not source or is_saved_alone:
        raise ValueError(f"There is no tokenizer with {name}. Save the model and its processor in one folder.")
    tokenizers = import_extra("transformers").AutoTokenizer
    with quiet_transformers():
        return tokenizers.from_pretrained(source, revision=revision, trust_remote_code=False)
