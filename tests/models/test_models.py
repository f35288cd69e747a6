import logging
import os
import pickle
import random
import signal

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians

DIGITS = (load_digits().images[:600] * 255 / 16).astype(np.uint8)


def process_state():
    loggers = {name: logging.getLogger(name).level for name in ("", "pytorch_lightning", "lightning_fabric")}
    generators = random.getstate(), pickle.dumps(np.random.get_state()), torch.get_rng_state().tolist()
    flags = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark, torch.get_num_threads()
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    return loggers, generators, flags, dict(os.environ), handlers, torch.is_grad_enabled()


def test_training_leaves_no_trace(tmp_path, monkeypatch, capfd, caplog, recwarn):
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o555)
    features, labels = Gaussians(size=100)(np.random.default_rng(0))
    before = process_state()
    lets.label_efficient_test(features, labels.__getitem__, lets.Adaptive(50, rounds=3, classifier="network"))
    lets.train_autoencoder(DIGITS, epochs=10)
    assert process_state() == before
    assert capfd.readouterr() == ("", "") and not caplog.records and not recwarn.list and not list(tmp_path.iterdir())


def test_an_interrupt_in_training_stays_one_and_keeps_the_labels(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(lets.PosteriorNetwork, "training_step", interrupt)
    features, labels = Gaussians(size=100)(np.random.default_rng(0))
    before = process_state()
    with pytest.raises(KeyboardInterrupt) as caught:
        lets.label_efficient_test(features, labels.__getitem__, lets.ThreeStage(50, classifier="network"))
    assert len(caught.value.labels) == 25 and process_state() == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("classifier", ["network", "kernel"])
def test_the_callers_torch_mode_changes_nothing(mode, classifier):
    features, labels = Gaussians(size=100)(np.random.default_rng(0))
    arguments = features, labels.__getitem__, lets.ThreeStage(50, classifier=classifier)
    with mode():
        inside = lets.label_efficient_test(*arguments)
    assert inside == lets.label_efficient_test(*arguments)
