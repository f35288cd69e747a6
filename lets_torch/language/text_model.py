"""A network that embeds texts, together with what it can read of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..arrays import chunks
from ..devices import shrinking_on_overflow, without_autocast, workspace_bytes
from ..options import Progress

# sentence-transformers' own default, which the default workspace of a CPU gives. An accelerator gets the most.
_BYTES_A_TEXT = 2**20
_LARGEST_BATCH = 256
# Tokens are held for this many texts at a time.
_TEXTS_AT_ONCE = 256
# A tokenizer with no limit of its own reports a huge one.
_NO_LIMIT = 2**30


@dataclass(frozen=True)
class Embedded:
    """A float32 row (n, d) for each text, and which texts (n,) the model could not read in full.

    A text `is_unreadable` if most of its tokens are unknown to the model.
    """

    rows: np.ndarray
    is_cut_short: np.ndarray
    is_unreadable: np.ndarray


class TextModel(ABC):
    """`name` is for a record, and `source` is the folder or the name on the Hub, if that is known.

    The network reads `limit` tokens of each text, which follows the `prompt`. `tokenizer` is None unless it is one of
    transformers.
    """

    tokenizer: Any
    limit: int
    prompt = ""

    def __init__(self, network: Any, name: str, source: str) -> None:
        self.network = network
        self.name = name
        self.source = source

    @abstractmethod
    def _forward(self, texts: list[str], device: torch.device) -> torch.Tensor:
        """Return the embeddings (n, d) of one batch."""

    def embed(self, texts: list[str], device: torch.device, progress: Progress | None = None) -> Embedded:
        """Return the embeddings of the `texts`. Padding costs least if they are sorted by length."""
        rows = np.empty((0, 0), np.float32)
        is_cut_short = np.zeros(len(texts), bool)
        is_unreadable = np.zeros(len(texts), bool)
        with self._evaluating(device):
            for part in chunks(len(texts), 1, _TEXTS_AT_ONCE):
                found = self._rows(texts[part], device)
                if not part.start:
                    rows = np.empty((len(texts), found.shape[1]), np.float32)
                rows[part] = found
                if self.tokenizer is not None:
                    is_cut_short[part], is_unreadable[part] = self._losses(texts[part])
                if progress:
                    progress(part.stop, len(texts))
        return Embedded(rows, is_cut_short, is_unreadable)

    def _rows(self, texts: list[str], device: torch.device) -> np.ndarray:
        def in_batches(workspace: int) -> np.ndarray:
            size = int(np.clip(workspace // _BYTES_A_TEXT, 1, _LARGEST_BATCH))
            batches = [self._forward(texts[part], device) for part in chunks(len(texts), 1, size)]
            return torch.cat(batches).float().cpu().numpy()

        rows = shrinking_on_overflow(in_batches, workspace_bytes(None, device))
        if not np.isfinite(rows).all():
            raise ValueError("The model gave NaN or an infinite value. In half precision, try bfloat16 or float32.")
        return rows

    def _losses(self, texts: list[str]) -> tuple[list[bool], list[bool]]:
        """Return for each text whether it is cut short, and whether most of its tokens are unknown."""
        room = self.limit - self.tokenizer.num_special_tokens_to_add()
        prompted = [self.prompt + text for text in texts]
        # One token beyond the limit shows that a text is too long.
        tokens = self.tokenizer(prompted, add_special_tokens=False, truncation=True, max_length=room + 1)["input_ids"]
        unknown = self.tokenizer.unk_token_id
        return [len(ids) > room for ids in tokens], [2 * ids.count(unknown) > len(ids) for ids in tokens]

    @contextmanager
    def _evaluating(self, device: torch.device) -> Iterator[None]:
        """The network is on the `device` and evaluates. Afterwards it is as its owner had it."""
        home = self.network.device
        modes = [(module, module.training) for module in self.network.modules()]
        try:
            self.network.to(device).eval()
            with torch.no_grad(), without_autocast(device):
                yield
        finally:
            self.network.to(home)
            for module, is_training in modes:
                module.training = is_training


class SentenceModel(TextModel):
    """A `SentenceTransformer`."""

    def __init__(self, network: Any, name: str, source: str) -> None:
        super().__init__(network, name, source)
        tokenizer = getattr(network, "tokenizer", None)
        self.tokenizer = tokenizer if hasattr(tokenizer, "model_max_length") else None
        self.limit = min(network.max_seq_length or _NO_LIMIT, _NO_LIMIT)
        self.prompt = network.prompts.get(network.default_prompt_name) or ""

    def _forward(self, texts: list[str], device: torch.device) -> torch.Tensor:
        return self.network.encode(texts, batch_size=len(texts), convert_to_tensor=True, show_progress_bar=False)


class TextTower(TextModel):
    """The text side of a model of transformers that embeds images too, such as SigLIP or CLIP."""

    def __init__(self, network: Any, name: str, source: str, tokenizer: Any) -> None:
        super().__init__(network, name, source)
        self.tokenizer = tokenizer
        self.limit = min(tokenizer.model_max_length, network.config.get_text_config().max_position_embeddings)

    def _forward(self, texts: list[str], device: torch.device) -> torch.Tensor:
        # SigLIP pools the last position, and was trained on texts that were padded to their full length.
        tokens = self.tokenizer(
            texts, padding="max_length", truncation=True, max_length=self.limit, return_tensors="pt"
        )
        return self.network.get_text_features(**tokens.to(device), return_dict=True).pooler_output
