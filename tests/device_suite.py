"""What must hold on any accelerator. test_devices.py runs it, in its own process, on the device in TEST_DEVICE."""

import multiprocessing
import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from pytorch_lightning.callbacks import LambdaCallback
from sklearn.datasets import load_sample_image

import lets_torch as lets
from lets_torch import devices
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.experiments import agreement
from lets_torch.graphs.boruvka import _Forest
from lets_torch.inference.statistics import TESTS

DEVICE = os.environ["TEST_DEVICE"]
if DEVICE == "sim":
    from tests.standin_device import Watch
standin_only = pytest.mark.skipif(DEVICE != "sim", reason="needs the stand-in's bookkeeping")
X, Z = Gaussians(1.0, 6, size=200)(np.random.default_rng(0))
# Whole subjects of one or two rows, in a large and a small stratum, and ten subjects with a row in each group.
SUBJECTS = np.concatenate([np.arange(80) * 2 // 3, 100 + np.arange(20) % 10, 200 + np.arange(100) * 2 // 3])
METADATA = {"subjects": SUBJECTS, "strata": SUBJECTS % 9 == 0}


def syncs(work):
    with Watch() as watch:
        work()
    return watch.syncs


@standin_only
def test_the_stand_in_notices_faults():
    remote = torch.ones(3).to(DEVICE)
    with pytest.raises(RuntimeError, match="mixes"):
        remote + torch.ones(3)
    assert syncs(lambda: (remote.sum().item(), remote.cpu(), remote[remote > 0], remote * 2)) == 3
    assert syncs(lambda: (torch.ones(3).to(DEVICE), torch.tensor([1], device=DEVICE), remote[torch.arange(2)])) == 3
    assert syncs(lambda: devices.upload(torch.ones(3), remote.device)) == 0
    for convert in (np.asarray, lambda tensor: tensor.numpy()):
        with pytest.raises(TypeError, match="to numpy"):
            convert(remote)
    with pytest.raises(RuntimeError, match="no fixed order"):
        remote.index_add(0, (remote * 0).long(), remote / 3)
    with pytest.raises(RuntimeError, match="shared memory"):
        torch.nn.functional.interpolate(remote[0].expand(1, 1, 3200, 3200), 32, mode="bilinear", antialias=True)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_child_cannot_use_the_device():
    torch.ones(1).to(DEVICE)
    child = multiprocessing.get_context("fork").Process(target=lambda: torch.ones(1).to(DEVICE) + 1)
    child.start()
    child.join()
    assert child.exitcode == 1


@pytest.mark.parametrize("design", [lets.ThreeStage(40), lets.Adaptive(40)], ids=repr)
def test_a_seed_fixes_the_pvalue_with_tied_rows(design):
    metadata = METADATA | {"covariates": X[:, 5]} if design.is_stratified else {"subjects": SUBJECTS}
    first, second = (lets.label_efficient_test(X.round(), Z.take, design, device=DEVICE, **metadata) for _ in range(2))
    assert first == second


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize("points", [X, X.round() + 0.5, X.reshape(4, 50, 6)], ids=["plain", "tied", "batch"])
def test_trees(points, metric):
    there = lets.spanning_tree(torch.tensor(points).to(DEVICE), k=2, metric=metric, seed=0)
    here = lets.spanning_tree(points, k=2, metric=metric, seed=0, device="cpu")
    assert there.edges.device.type == there.lengths.device.type == DEVICE
    assert torch.equal(there.edges.cpu(), here.edges)
    torch.testing.assert_close(there.lengths.cpu(), here.lengths)


@pytest.mark.parametrize("test", ["weighted", "energy", "cross-match"])
def test_manhattan_distances_do_not_use_cdist(test, monkeypatch):
    options = {"test": test, "metric": "manhattan", "permutations": 99, "seed": 0, "max_memory": 2**18}
    here = lets.two_sample_test(X[:90], X[90:], device="cpu", **options)
    monkeypatch.delattr(torch, "cdist")
    there = lets.two_sample_test(X[:90], X[90:], device=DEVICE, **options)
    assert there.pvalue == here.pvalue
    assert there.statistic == pytest.approx(here.statistic, rel=1e-10)


@standin_only
def test_manhattan_differences_stay_within_max_memory():
    sizes = []

    class Sizes(Watch):
        def __torch_dispatch__(self, *arguments, **options):
            answer = super().__torch_dispatch__(*arguments, **options)
            if isinstance(answer, torch.Tensor):
                sizes.append(answer.nbytes)
            return answer

    points = np.random.default_rng(0).normal(size=(200, 40))
    with Sizes():
        lets.spanning_tree(points, metric="manhattan", seed=0, device=DEVICE, max_memory=2**18)
    assert max(sizes) <= 2**18


@pytest.mark.parametrize("test", TESTS)
def test_permutation_tests(test):
    there, here = (
        lets.two_sample_test(X[:90], X[90:], test=test, permutations=999, seed=0, device=at) for at in (DEVICE, "cpu")
    )
    assert (there.pvalue, there.statistic) == pytest.approx((here.pvalue, here.statistic))


@pytest.mark.parametrize("test", ["weighted", "cross-match", "mmd"])
def test_subjects_and_strata(test):
    options = {"test": test, "permutations": 199, "seed": 0, **METADATA}
    there, here = (lets.two_sample_test(X[:90], X[90:], device=at, **options) for at in (DEVICE, "cpu"))
    np.testing.assert_allclose(there.null_distribution, here.null_distribution, atol=1e-10)
    assert there.pvalue == here.pvalue


@pytest.mark.parametrize("copies", [1, 100])
def test_pooling_by_prototypes(copies):
    tiles = np.tile(X, copies)
    subjects = np.arange(len(X)) // 3
    given = {"subjects": subjects, "pooling": "prototypes"}
    options = {"test": "fused", "permutations": 99, "seed": 0, **given}
    there, here = (lets.two_sample_test(tiles[:90], tiles[90:], device=at, **options) for at in (DEVICE, "cpu"))
    assert there.statistic == pytest.approx(here.statistic, abs=0.05)
    study = lets.label_efficient_test(tiles, Z.__getitem__, lets.Adaptive(20), device=DEVICE, **given)
    assert np.isfinite(study.scores).all()


@pytest.mark.parametrize(
    "design", [lets.ThreeStage(60), lets.ThreeStage(60, classifier="network"), lets.Adaptive(40), lets.Sequential(60)]
)
def test_whole_designs(design):
    there = lets.label_efficient_test(torch.tensor(X).to(DEVICE), Z.__getitem__, design)
    assert there.reject
    # A real accelerator rounds the classifier's products in its own way.
    if DEVICE == "sim":
        here = lets.label_efficient_test(X, Z.__getitem__, design, device="cpu")
        # NumPy and torch add the permuted sums in different orders.
        assert there.null_distribution == pytest.approx(here.null_distribution, abs=1e-12)
        assert replace(there, null_distribution=None) == replace(here, null_distribution=None)


def test_the_pieces_leave_tensors_on_the_device():
    rows = torch.tensor(X).float().to(DEVICE)
    labels = torch.tensor(Z).to(DEVICE)
    # A Trainer leaves a network on the CPU.
    for network in (lets.PosteriorNetwork(6), lets.PosteriorNetwork(6).to(DEVICE)):
        scores = network.calibrate(rows, labels).predict_proba(rows)
        assert scores.device == rows.device
    chosen = lets.bimodal_query(scores, 40, exclude=torch.arange(9).to(DEVICE))
    permuted = lets.permuted_labels(labels, 99, seed=0)
    assert chosen.device == permuted.device == rows.device
    assert torch.equal(chosen.cpu(), lets.bimodal_query(scores.cpu(), 40, exclude=range(9)))
    assert torch.equal(permuted.cpu(), lets.permuted_labels(Z, 99, seed=0))
    there, here = (lets.spanning_tree(X.reshape(2, 100, 6), seed=0, device=at) for at in (DEVICE, "cpu"))
    assert lets.graph_test(there, labels.view(2, 100), seed=0) == lets.graph_test(here, Z.reshape(2, 100), seed=0)


def test_a_results_network_is_on_the_device():
    rows = torch.tensor(X).to(DEVICE)
    model = lets.label_efficient_test(rows, Z.take, lets.ThreeStage(60, classifier="network")).model
    probabilities = model.predict_proba(rows)
    assert probabilities.device == model.slope.device == rows.device
    assert ((probabilities.cpu().numpy() > 0.5) == Z).mean() > 0.7


def test_autoencoder():
    images = np.random.default_rng(0).random((32, 12, 12))
    there, here = (
        lets.embed(images, lets.train_autoencoder(images, epochs=2, device=at), device=at) for at in (DEVICE, "cpu")
    )
    np.testing.assert_allclose(there, here, atol=1e-5 if DEVICE == "sim" else 2e-2)


def test_image_features(monkeypatch):
    # Some images must lie outside the sample, or the fitted views never run on the device.
    monkeypatch.setattr("lets_torch.vision.image_features._SAMPLE_IMAGES", 30)
    images = np.random.default_rng(0).integers(256, size=(40, 3, 20, 24), dtype=np.uint8)
    model = torch.nn.Conv2d(3, 4, 5, stride=5)
    there = lets.image_features(torch.tensor(images).to(DEVICE), model)
    here = lets.image_features(images, model, device="cpu")
    assert model.weight.device.type == "cpu"
    np.testing.assert_allclose(there, here, atol=1e-3 if DEVICE == "sim" else 0.2)


@pytest.fixture
def photographs(tmp_path):
    """A folder of twelve JPEGs in three sizes, of which one is grey."""
    photograph = Image.fromarray(load_sample_image("china.jpg"))
    for number in range(12):
        width, height = [(100, 75), (60, 90), (48, 48)][number % 3]
        crop = photograph.crop((40 * number, 200, 40 * number + width, 200 + height))
        crop.convert("L" if number == 4 else "RGB").save(tmp_path / f"{number:02}.jpg")
    return tmp_path


def small_model(library, folder):
    torch.manual_seed(0)
    if library == "torchvision":
        return pytest.importorskip("torchvision").models.squeezenet1_1()
    if library == "timm":
        return pytest.importorskip("timm").create_model("test_resnet")
    transformers = pytest.importorskip("transformers")
    transformers.ResNetModel(transformers.ResNetConfig(hidden_sizes=[8], depths=[1])).save_pretrained(folder)
    transformers.BitImageProcessor().save_pretrained(folder)
    return folder


@pytest.mark.parametrize("library", ["torchvision", "timm", "transformers"])
def test_images_go_up_as_bytes_and_are_prepared_as_on_the_host(library, photographs, tmp_path_factory, monkeypatch):
    model = small_model(library, tmp_path_factory.mktemp("model"))
    here = lets.embed(photographs, model, size=64, device="cpu")
    uploaded = []

    def upload(tensor, device):
        uploaded.append(tensor)
        return devices.upload(tensor, device)

    monkeypatch.setattr("lets_torch.vision.batches.upload", upload)
    there = lets.embed(photographs, model, size=64, device=DEVICE)
    assert [tuple(stack.shape) for stack in uploaded] == [(4, 3, 48, 48), (4, 3, 75, 100), (4, 3, 90, 60)]
    assert all(stack.dtype == torch.uint8 and (DEVICE != "cuda" or stack.is_pinned()) for stack in uploaded)
    # Pillow and torch round some pixels to neighbouring levels.
    assert np.abs(there - here).max() < 0.03 * np.ptp(here, axis=0).max()


def test_images_of_mixed_sizes_are_stretched_as_on_the_host(photographs):
    there = lets.embed(photographs, torch.nn.Flatten(), device=DEVICE)
    here = lets.embed(photographs, torch.nn.Flatten(), device="cpu")
    levels = 255 * np.abs(there - here)
    assert levels.max() < 2.01 and levels.mean() < 0.1


class Cramped(torch.nn.Module):
    """Notes the size of each batch, and runs out of memory above a `limit`."""

    def __init__(self, limit):
        super().__init__()
        self.limit = limit
        self.sizes = []

    def forward(self, images):
        if len(images) > self.limit:
            raise torch.OutOfMemoryError
        self.sizes.append(len(images))
        return images.mean((2, 3))


@pytest.mark.parametrize("size", [None, 12], ids=["as they are", "resized"])
def test_batches_are_as_large_as_the_device_holds(size):
    images = np.random.default_rng(0).integers(256, size=(1000, 3, 16, 16), dtype=np.uint8)
    roomy = Cramped(1000)
    cramped = Cramped(300)
    whole = lets.embed(images, roomy, size=size, device=DEVICE)
    np.testing.assert_allclose(lets.embed(images, cramped, size=size, device=DEVICE), whole, atol=1e-6)
    assert roomy.sizes == [1000]
    assert max(cramped.sizes) > 300 / 4


def test_bf16_runs_a_model_in_bfloat16_on_the_device():
    if DEVICE == "sim":
        pytest.skip("the stand-in has no autocast")
    images = np.random.default_rng(0).random((8, 3, 16, 16))
    model = torch.nn.Conv2d(3, 4, 4, stride=4)
    rounded = torch.from_numpy(np.asarray(lets.embed(images, model, precision="bf16", device=DEVICE)))
    assert torch.equal(rounded, rounded.bfloat16().float())
    np.testing.assert_allclose(rounded, lets.embed(images, model, device=DEVICE), atol=0.03)


@pytest.mark.filterwarnings("ignore:The autoencoder has learnt little")
@pytest.mark.parametrize(("memory", "place"), [(2**30, DEVICE), (2**10, "cpu")])
def test_a_small_training_set_stays_on_the_device_while_it_is_trained_on(memory, place, monkeypatch):
    monkeypatch.setattr("lets_torch.vision.embedding.device_memory", lambda device: memory)
    places = []

    def note_place(trainer, model):
        places.append(next(iter(trainer.train_dataloader)).device.type)

    images = np.random.default_rng(0).random((32, 12, 12))
    model = lets.train_autoencoder(images, epochs=1, device=DEVICE, callbacks=LambdaCallback(on_train_start=note_place))
    assert places == [place]
    assert model.trainer.train_dataloader.dataset.images.is_cpu


def test_no_steep_resize_reaches_the_device(monkeypatch):
    """On CUDA an antialiased resize fails at a factor of about 90."""
    from torchvision.transforms import Resize

    interpolate, places = torch.nn.functional.interpolate, []
    for name in ("torch.nn.functional.interpolate", "torchvision.transforms._functional_tensor.interpolate"):
        monkeypatch.setattr(
            name, lambda x, *a, **k: places.append((x.shape[3], x.device.type)) or interpolate(x, *a, **k)
        )
    images = np.random.default_rng(0).integers(256, size=(3, 1, 16, 3200), dtype=np.uint8)
    lets.image_features(images, torch.nn.Sequential(Resize((8, 8)), torch.nn.Flatten()), device=DEVICE)
    assert {place for width, place in places if width == 3200} == {"cpu"}


@standin_only
@pytest.mark.parametrize("rows", [200, 3000])
def test_syncs_are_bounded_by_rounds(rows, monkeypatch):
    rounds, merge = [], _Forest._merge
    monkeypatch.setattr(_Forest, "_merge", lambda *arguments: rounds.append(1) or merge(*arguments))
    points = torch.tensor(np.random.default_rng(0).normal(size=(rows, 8))).to(DEVICE)
    count = syncs(lambda: lets.spanning_tree(points, seed=0, max_memory=2**22))
    assert 0 < len(rounds) <= np.log2(rows) + 1 and count <= 3 * len(rounds) + 6


@standin_only
@pytest.mark.parametrize("metadata", [{}, METADATA], ids=["plain", "subjects and strata"])
def test_syncs_do_not_grow_with_permutations(metadata):
    few, many = (
        syncs(lambda b=b: lets.two_sample_test(X[:90], X[90:], permutations=b, seed=0, device=DEVICE, **metadata))
        for b in (99, 9999)
    )
    assert many <= few + 2


@standin_only
def test_a_whole_test_is_a_few_hundred_operations():
    x, y = np.random.default_rng(0).normal(size=(2, 1000, 28))
    with Watch() as watch:
        lets.two_sample_test(x, y, seed=0, device=DEVICE)
    assert watch.operations <= 550 and watch.syncs <= 30


@standin_only
def test_a_whole_adaptive_study_is_three_thousand_operations():
    features, labels = Gaussians(0.3, 28)(np.random.default_rng(0))
    with Watch() as watch:
        lets.label_efficient_test(features, labels.take, lets.Adaptive(100), device=DEVICE)
    assert watch.operations <= 3200 and watch.syncs <= 90


@standin_only
def test_the_operations_of_a_batch_hardly_grow_with_its_studies():
    features, labels = Gaussians(0.3, 6, size=200)(np.random.default_rng(0))
    operations = []
    for trials in (2, 20):
        with Watch() as watch:
            lets.estimate_power(lambda rng: (features, labels), lets.Adaptive(30), trials=trials, device=DEVICE)
        operations.append(watch.operations)
    assert operations[1] < 1.5 * operations[0]


def test_scores_and_the_upper_bound():
    result = lets.label_efficient_test(torch.from_numpy(X).to(DEVICE), Z.take, lets.Adaptive(30, rounds=1))
    assert np.corrcoef(result.scores, X[:, 0])[0, 1] > 0.5 and result.upper_bound > 1


@standin_only
@pytest.mark.parametrize("test", ["energy", "mmd"])
def test_many_rows_are_multiplied_in_float32(test):
    products = {torch.float32: 0, torch.float64: 0}

    class Products(Watch):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            answer = super().__torch_dispatch__(operation, types, args, kwargs)
            if operation.overloadpacket.__name__.rstrip("_") in ("mm", "addmm", "bmm"):
                products[answer.dtype] += answer.numel() * args[-1].shape[-2]
            return answer

    with Products():
        lets.two_sample_test(
            *np.random.default_rng(0).normal(size=(2, 1100, 20)), test=test, permutations=99, device=DEVICE
        )
    assert products[torch.float64] < 0.01 * products[torch.float32]


def test_averaged_ties():
    options = {"test": "weighted", "ties": "average", "k": 2, "permutations": 199, "seed": 0}
    there, here = (lets.two_sample_test(X[:90].round(), X[90:].round(), device=at, **options) for at in (DEVICE, "cpu"))
    assert (there.pvalue, there.statistic) == pytest.approx((here.pvalue, here.statistic))


def test_the_report_of_check_device(monkeypatch, capsys):
    small = {name: check._replace(rows=200) for name, check in agreement.CHECKS.items()}
    monkeypatch.setattr(agreement, "CHECKS", small)
    assert agreement.write_report(torch.device(DEVICE), print)
    assert capsys.readouterr().out.count("| yes |") == len(small)


@standin_only
def test_a_batch_syncs_no_more_than_its_slowest_tree():
    sets = torch.tensor(np.random.default_rng(0).normal(size=(12, 150, 28))).float().to(DEVICE)
    singles = [syncs(lambda points=points: lets.spanning_tree(points, seed=0)) for points in sets]
    assert syncs(lambda: lets.spanning_tree(sets, seed=0)) <= max(singles)


@standin_only
def test_a_device_without_float64_never_receives_any(monkeypatch):
    class NoFloat64(Watch):
        def __torch_dispatch__(self, *arguments, **options):
            answer = super().__torch_dispatch__(*arguments, **options)
            assert not (
                isinstance(answer, torch.Tensor) and answer.device.type == DEVICE and answer.dtype == torch.float64
            )
            return answer

    monkeypatch.setattr(devices, "has_float64", lambda device: device.type != DEVICE)
    with NoFloat64():
        assert lets.spanning_tree(X, device=DEVICE).lengths.device.type == DEVICE
        assert lets.two_sample_test(X[Z == 0], X[Z == 1], test="energy", device=DEVICE).reject
        for design in (lets.ThreeStage(60, classifier="network"), lets.Adaptive(40)):
            assert lets.label_efficient_test(X, Z.__getitem__, design, device=DEVICE).reject
