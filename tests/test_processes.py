"""Signals during training, and a damaged cache of compiled code."""

import runpy
import signal
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import lets_torch as lets
from lets_torch.models.lightning import contained

IMAGES = np.zeros((8, 4, 4), np.uint8)


def terminating(hook):
    return type("Terminate", (Callback,), {hook: lambda *_, **__: signal.raise_signal(signal.SIGTERM)})()


@pytest.mark.parametrize("hook", ["setup", "on_train_batch_end", "on_train_end"])
def test_sigterm_at_any_point_of_training_exits_with_143(hook):
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit) as stop:
            lets.train_autoencoder(IMAGES, epochs=2, callbacks=[terminating(hook)])
        assert stop.value.code == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


def test_the_callers_own_sigterm_handler_runs_too():
    calls = []
    before = signal.signal(signal.SIGTERM, lambda number, _: calls.append(number))
    try:
        with pytest.raises(SystemExit) as stop:
            lets.train_autoencoder(IMAGES, epochs=2, callbacks=[terminating("on_train_batch_end")])
    finally:
        signal.signal(signal.SIGTERM, before)
    assert stop.value.code == 143 and calls == [signal.SIGTERM]


def test_the_current_card_is_restored(monkeypatch):
    cards = [2]
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: cards[-1])
    monkeypatch.setattr(torch.cuda, "set_device", cards.append)
    with contained():
        torch.cuda.set_device(1)
    assert cards == [2, 1, 2]


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 200)])
def test_a_damaged_cache_is_compiled_afresh_and_mended(suffix, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    source = tmp_path / "doubling.py"
    source.write_text("from lets_torch.compiled import kernel\n@kernel\ndef double(x):\n    return 2 * x\n")

    def cache_hits():
        double = runpy.run_path(str(source), run_name=__name__)["double"]
        assert double(21) == 42
        return sum(double.stats.cache_hits.values())

    assert cache_hits() == 0
    (damaged,) = Path(tmp_path).rglob(f"*.{suffix}")
    damaged.write_bytes(damaged.read_bytes()[:kept])
    assert [cache_hits(), cache_hits()] == [0, 1]
