"""Features of volumes: whole ones through a 3-D network, and slices that stay with their volume."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import lets_torch as lets
from lets_torch.labelling.exhibits import Exhibits
from lets_torch.study.study import folder_of

DEPTHS = [2, 3, 4] * 8
VOLUMES = [np.random.default_rng(seed).integers(256, size=(n, 8, 8), dtype=np.uint8) for seed, n in enumerate(DEPTHS)]
BAGS = np.repeat(range(len(DEPTHS)), DEPTHS)
DESIGN = lets.Adaptive(20, rounds=1, permutations=199)


def write_stacks(folder):
    folder.mkdir()
    for number, volume in enumerate(VOLUMES):
        first, *others = (Image.fromarray(plane).convert("RGB") for plane in volume)
        first.save(folder / f"{number:02}.tif", save_all=True, append_images=others)
    return folder


@pytest.mark.filterwarnings("error::lets_torch.notes.DiagnosticWarning")
def test_a_network_gets_each_volume_whole(tmp_path):
    network = nn.Sequential(nn.Conv3d(1, 5, 2), nn.Dropout(), nn.ReLU(), nn.AdaptiveAvgPool3d(1))
    rows = lets.embed(VOLUMES, network, volumes=True)
    assert network.training
    with torch.no_grad():
        expected = [network.eval()(torch.from_numpy(volume)[None, None] / 255).flatten() for volume in VOLUMES]
    np.testing.assert_allclose(rows, torch.stack(expected), atol=1e-6)
    means = lets.embed(write_stacks(tmp_path / "stacks"), nn.AdaptiveAvgPool3d(1), volumes=True)
    np.testing.assert_allclose(means[:, 0], [volume.mean() / 255 for volume in VOLUMES], atol=1e-6)
    with pytest.raises(ValueError, match="128 numbers for the first volume, and 192 for volume 1"):
        lets.embed(VOLUMES, nn.Flatten(), volumes=True)


def test_the_slices_of_image_features_keep_their_volumes_as_subjects(tmp_path):
    features = lets.image_features(VOLUMES, volumes=True)
    np.testing.assert_array_equal(features, lets.image_features(np.concatenate(VOLUMES)))
    assert features.bags.tolist() == BAGS.tolist() and features[::-1].bags is None
    study = lets.Study.create(tmp_path / "study", features, DESIGN)
    assert folder_of(study).features.metadata.subjects.tolist() == BAGS.tolist()


@pytest.mark.parametrize("line", ["features", "embed --epochs 1"])
def test_a_file_of_features_keeps_its_volumes(line, command, monkeypatch):
    write_stacks(Path("stacks"))
    hashed = []
    file_digest = hashlib.file_digest
    monkeypatch.setattr("hashlib.file_digest", lambda file, name: hashed.append(file.name) or file_digest(file, name))
    command(f"{line} stacks --volumes -o slices.npz")
    assert len(hashed) == (len(VOLUMES) if line == "features" else 0)
    command("start study --features slices.npz --budget 20")
    assert folder_of(lets.Study("study")).features.metadata.subjects.tolist() == BAGS.tolist()


@pytest.mark.parametrize(("pooling", "count"), [("mean", 4), ("one", 1)])
def test_a_label_that_belongs_to_the_row_shows_only_that_row(pooling, count, tmp_path):
    study = lets.Study.create(tmp_path / "study", write_stacks(tmp_path / "s"), DESIGN, volumes=True, pooling=pooling)
    assert Exhibits(study).stack(BAGS.tolist().index(2))["count"] == count


def test_an_unusual_image_is_no_slip_to_warn_of(tmp_path):
    images = np.random.default_rng(0).integers(20, 230, size=(60, 16, 16, 3), dtype=np.uint8)
    images[0, :8] = 255
    features = lets.image_features(images)
    with pytest.warns(UserWarning, match="outliers"):
        lets.Study.create(tmp_path / "plain", np.array(features), DESIGN)
    study = lets.Study.create(tmp_path / "study", features, DESIGN)
    assert not any("outliers" in note for note in folder_of(study).settings.notes)


def test_precision_reaches_the_model(tmp_path):
    folder = tmp_path / "images"
    folder.mkdir()
    for number, volume in enumerate(VOLUMES):
        Image.fromarray(volume[0]).save(folder / f"{number}.png")
    options = {"model": nn.Conv2d(1, 2, 8), "precision": "bf16"}
    study = lets.Study.create(tmp_path / "study", folder, DESIGN, **options)
    result = lets.label_efficient_test(folder, lambda rows: rows % 2, DESIGN, **options)
    with pytest.warns(UserWarning, match="duplicate"):
        compared = lets.two_sample_test(folder, folder, permutations=99, **options)
    for notes in (folder_of(study).settings.notes, result.notes, compared.notes):
        assert "in bfloat16" in " ".join(notes)
