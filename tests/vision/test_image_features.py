"""What `image_features` sees, and that it streams."""

import doctest
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from sklearn.datasets import load_digits, load_sample_image
from torch import nn
from torch.utils import data
from torchvision.models import resnet18

import lets_torch as lets
from lets_torch.io.images.collection import Images
from lets_torch.preprocessing.pca import principal_components
from lets_torch.vision.model_choice import ImageEncoder, ImageOptions
from lets_torch.vision.views import spread_evenly
from tests.test_docs import follow

PHOTOGRAPH = load_sample_image("china.jpg")[::2, ::2]
CORNERS = np.random.default_rng(0).integers((180, 280), size=(240, 2))
CROPS = np.stack([PHOTOGRAPH[top : top + 32, left : left + 32] for top, left in CORNERS])


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("lets_torch.vision.image_features._SAMPLE_IMAGES", 20)


def test_each_kind_of_damage_stands_out_in_some_column():
    rng = np.random.default_rng(0)
    kinds = {
        "blur": lambda x: ndimage.gaussian_filter(x, (0, 0.8, 0.8, 0)),
        "motion": lambda x: ndimage.uniform_filter1d(x, 3, axis=2),
        "noise": lambda x: x + rng.normal(0, 25, x.shape),
        "specks": lambda x: np.where(rng.random(x.shape[:3])[..., None] < 0.01, 255 - 255 * (x > 127), x),
        "enlarged": lambda x: x[:, ::2, ::2].repeat(2, 1).repeat(2, 2),
        "cast": lambda x: x + np.array([-20, 20, -20]),
        "covered": lambda x: np.where(np.pad(np.ones((8, 8, 1)), ((5, 19), (9, 15), (0, 0))), 128, x),
        "stripes": lambda x: x + rng.normal(0, 12, (len(x), 32, 1, 1)),
    }
    images = CROPS.astype(float)
    for number, damage in enumerate(kinds.values()):
        images[15 * number : 15 * number + 15] = damage(images[15 * number : 15 * number + 15])
    features = lets.image_features(np.rint(images).clip(0, 255).astype(np.uint8))
    clean = features[15 * len(kinds) :]
    for number, kind in enumerate(kinds):
        # The share of pairs that a column orders rightly. By chance it is 0.5, give or take 0.08.
        order = np.sign(features[15 * number : 15 * number + 15, None] - clean).mean((0, 1))
        assert (1 + np.abs(order).max()) / 2 > 0.9, kind
    assert features.dtype == np.float32 and features.shape[1] <= 256 - 160 + 80
    np.testing.assert_allclose(features.std(0), 1, atol=0.25)


def test_the_colour_of_the_light_is_told_from_the_colours_of_a_scene():
    rng = np.random.default_rng(0)
    # Each scene has a tint of its own, which is stronger than the light's.
    images = 0.6 * CROPS + rng.uniform(0, 80, (len(CROPS), 1, 1, 3))
    images[:30] *= [0.8, 1.05, 0.85]
    features = lets.image_features(np.rint(images).astype(np.uint8))
    assert (features[:30, None] > features[30:]).mean((0, 1)).max() > 0.95


def test_one_example_of_each_digit_finds_the_others():
    digits = load_digits()
    features, labels = lets.image_features(digits.images[:400] / 16), digits.target[:400]
    nearest = np.linalg.norm(features[10:, None] - features[:10], axis=2).argmin(1)
    assert (labels[nearest] == labels[10:]).mean() > 0.6


def test_rows_depend_on_neither_batches_nor_source_nor_torch_mode(small_sample):
    images, state, seen = np.concatenate([CROPS[:30], CROPS[:30]]), torch.get_rng_state(), []
    expected = lets.image_features(images, progress=lambda *counts: seen.append(counts))
    # The copies lie in and out of the sample.
    np.testing.assert_allclose(expected[:30], expected[30:], atol=2e-3)
    assert seen == [(20, 60), (60, 60)] and torch.equal(state, torch.get_rng_state())
    loader = data.DataLoader(data.TensorDataset(torch.tensor(images), torch.zeros(60)), 8, True, drop_last=True)
    with torch.autocast("cpu"), torch.inference_mode():
        np.testing.assert_allclose(lets.image_features(loader, batch_size=7), expected, atol=2e-3)
    assert not np.allclose(lets.image_features(images, seed=1), expected, atol=0.1)


@pytest.mark.parametrize("shape", [(1, 3, 9, 9), (2, 1, 1, 1), (5, 2, 40, 7), (3, 30, 17, 17)], ids=str)
def test_any_shape_gives_finite_features_and_equal_images_give_zeros(shape):
    features = lets.image_features(np.random.default_rng(0).random(shape))
    assert len(features) == shape[0] and np.isfinite(features).all() and features.any() == (shape[0] > 1)
    assert not lets.image_features(np.full(shape, 0.3)).any()


def test_a_model_adds_its_view_and_is_left_as_it_was(small_sample):
    class Corner(nn.Module):
        def forward(self, images):
            return images[:, 0, 0, :2]

    normalised = torch.randn(30, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    features = lets.image_features(normalised, Corner())
    np.testing.assert_array_equal(features[:, :-2], lets.image_features(normalised))
    np.testing.assert_array_equal(features[:, -2:].argsort(0), normalised[:, 0, 0, :2].argsort(0))
    network = resnet18()
    network.bn1.eval()
    with_network = lets.image_features(normalised[:3], network)
    assert with_network.shape == (3, features.shape[1] - 2 - 80 + 160) and with_network[:, -160:].std() > 0.5
    assert network.training and not network.bn1.training and isinstance(network.fc, nn.Linear)
    with pytest.raises(ValueError, match="NaN"):
        lets.image_features(normalised, nn.Threshold(0, torch.nan))


def test_spreading_keeps_distances_and_evens_out_the_columns():
    rows = torch.randn(500, 12, generator=torch.Generator().manual_seed(0)) * torch.tensor([9.0, 3] + [1] * 10)
    spread = spread_evenly(rows, 20)(rows)
    torch.testing.assert_close(torch.pdist(spread[:20]), torch.pdist(rows[:20]))
    assert spread.std(0).max() < 1.2 * spread.std(0).min()
    singular = torch.linalg.svdvals(rows[:8] - rows[:8].mean(0))
    torch.testing.assert_close(principal_components(rows[:8], 5)(rows[:8]).norm(dim=0), singular[:5])


def test_images_are_streamed_and_never_held():
    class Large(data.Dataset):
        def __len__(self):
            return 200

        def __getitem__(self, index):
            return np.full((3, 100, 100), index, np.uint8)

    tracemalloc.start()
    images = Images([Large()])
    firsts = [int(batch[0, 0, 0, 0]) for batch in images.batches(images.natural(256), 4)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert firsts == list(range(0, 200, 4)) and peak < 20 * 30_000


def test_the_command_and_the_default_for_folders_give_the_librarys_features(command, small_sample):
    Path("images").mkdir()
    for number, crop in enumerate(CROPS[:24]):
        Image.fromarray(crop[: 20 + number % 3]).save(f"images/{number:02}.png")
    command("features images -o found.npz")
    found = np.load("found.npz")
    np.testing.assert_array_equal(found["features"], lets.image_features("images"))
    assert found["ids"][23] == "23.png" and found["thumbnails"].shape == (24, 3, 32, 32)
    np.testing.assert_allclose(found["thumbnails"].mean((1, 2, 3)), CROPS[:24, :21].mean((1, 2, 3)), atol=4)
    default, trained = (ImageEncoder(ImageOptions(epochs=n), seed=0, device="cpu")(["images"]) for n in (None, 1))
    np.testing.assert_array_equal(default.values, found["features"])
    assert trained.values.shape == (24, 28)
    study = lets.Study.create("study", default, lets.Adaptive(12))
    while not study.done:
        study.tell(ids := study.ask(), np.arange(len(ids)) % 2)
    command("report study")
    assert "The features of the images came from their content" in Path("report.html").read_text()


def test_the_tests_take_folders_and_loaders(command, small_sample):
    images, groups = CROPS[:40].copy(), np.arange(40) // 20
    images[20:] = ndimage.gaussian_filter(images[20:], (0, 1, 1, 0))
    for number, image in enumerate(images):
        Path("ab"[groups[number]]).mkdir(exist_ok=True)
        Image.fromarray(image).save(f"{'ab'[groups[number]]}/{number:02}.png")
    features = lets.image_features(images)
    expected = lets.two_sample_test(features[:20], features[20:], test="energy", seed=0)
    assert expected.reject and lets.two_sample_test("a", "b", test="energy", seed=0).statistic == expected.statistic
    assert json.loads(command("compare a b --test energy --json").out)["reject"]
    loader = data.DataLoader(data.TensorDataset(torch.tensor(images), torch.zeros(40)), 16, True, drop_last=True)
    by_loader, by_rows = (lets.label_efficient_test(x, groups.take, lets.Adaptive(24)) for x in (loader, features))
    assert by_loader == by_rows


@pytest.mark.parametrize("name", ["image_features", "embed", "train_autoencoder", "load_autoencoder", "Autoencoder"])
def test_the_examples_in_docstrings(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(lets, name), globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_manual(command):
    names = follow("docs/images.md", command)
    assert names["result"].reject and names["features"].shape == (160, 142)
    assert np.load("features.npz")["features"].shape == (160, 142) and names["codes"].shape == (160, 28)
