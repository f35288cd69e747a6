"""Backbones get their images as torchvision would give them. No published weights are at hand, so these are random."""

import re

import numpy as np
import pytest
import torch
from torch import nn
from torchvision import models

import lets_torch as lets
from lets_torch.vision import backbones

IMAGE = torch.rand(1, 3, 80, 80, generator=torch.Generator().manual_seed(0))


def loaded(name, state, monkeypatch, tmp_path, file="weights.pt"):
    (tmp_path / file).touch()
    monkeypatch.setattr(backbones, "read_weights", lambda _: state)
    return backbones.load_backbone(name, tmp_path / file)


@pytest.mark.parametrize(
    ("name", "file", "side", "mean"),
    [
        ("efficientnet_b3", "weights.pt", 300, 0.485),
        ("efficientnet_v2_l", "weights.pt", 480, 0.5),
        ("inception_v3", "weights.pt", 299, 0.485),
        ("regnet_y_16gf", "weights.pt", 224, 0.485),
        ("regnet_y_16gf", "regnet_y_16gf_swag-43afe44d.pth", 384, 0.485),
    ],
)
def test_each_model_has_its_own_size_and_mean(name, file, side, mean, monkeypatch, tmp_path):
    monkeypatch.setattr(models, "get_model", lambda *_, **__: nn.Identity())
    model = loaded(name, {}, monkeypatch, tmp_path, file)
    assert model.image_shape == [3, side, side] and model.mean[0].item() == pytest.approx(mean)


def test_a_transformers_size_is_read_from_its_weights(monkeypatch, tmp_path):
    built = []
    monkeypatch.setattr(models, "get_model", lambda *_, **options: built.append(options) or nn.Identity())
    model = loaded("vit_b_16", {"encoder.pos_embedding": torch.zeros(1, 577, 768)}, monkeypatch, tmp_path)
    assert model.image_shape == [3, 384, 384] and built[0]["image_size"] == 384


@pytest.mark.parametrize("name", ["googlenet", "inception_v3", "densenet121"])
def test_a_backbone_equals_the_model_that_torchvision_builds_from_the_same_weights(name, monkeypatch, tmp_path):
    options = {} if name == "densenet121" else {"init_weights": False}
    network = models.get_model(name, **options)
    # Else the signal dies out in an untrained network, and any two would agree.
    for module in network.modules():
        if isinstance(module, nn.Conv2d):
            nn.init.kaiming_normal_(module.weight, generator=torch.Generator().manual_seed(0))
    state = {re.sub(r"(layer\d+\.(?:norm|conv))", r"\1.", key): value for key, value in network.state_dict().items()}
    state = {key: value for key, value in state.items() if "num_batches" not in key}
    weights = models.get_model_weights(name).DEFAULT
    monkeypatch.setattr(type(weights), "get_state_dict", lambda *_, **__: dict(state))
    official = models.get_model(name, weights=weights).eval()
    setattr(official, "classifier" if name == "densenet121" else "fc", nn.Identity())
    expected = lets.embed(IMAGE, nn.Sequential(weights.transforms(crop_size=80, resize_size=80), official))
    with torch.no_grad():
        np.testing.assert_allclose(loaded(name, state, monkeypatch, tmp_path)(IMAGE), expected, rtol=1e-4, atol=1e-4)
    assert expected.std() > 0.01
