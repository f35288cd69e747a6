"""A model by name, folder or object gives what its own library's pipeline gives."""

import argparse
import json
import os
import shutil
import sys
from copy import deepcopy
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import save_file
from sklearn.datasets import load_sample_image
from torch import nn
from torch.utils.data import DataLoader
from torchvision import models
from torchvision.transforms.functional import to_tensor

import lets_torch as lets
from lets_torch.planning import pilots
from lets_torch.preprocessing.views import origin_of
from tests.hub import on_the_hub

pytestmark = pytest.mark.slow
PHOTOGRAPH = Image.fromarray(load_sample_image("china.jpg"))
# Wide, tall and small, so that stretching in place of cropping would show.
PICTURES = [PHOTOGRAPH.crop(box) for box in [(0, 0, 400, 260), (300, 100, 450, 400), (200, 300, 240, 330)]]
SQUARES = np.stack([PHOTOGRAPH.crop((40 * at, 250, 40 * at + 48, 298)) for at in range(12)])
TINY = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
TINY_VIT = TINY | {"image_size": 32, "patch_size": 8}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "images").mkdir()
    for number, picture in enumerate(PICTURES):
        picture.save(tmp_path / "images" / f"{number}.png")
    return tmp_path / "images"


@pytest.fixture
def vit(tmp_path):
    """A classifier and its processor in a folder. Its checkpoint has no pooler, as is usual."""
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**TINY_VIT)).eval()
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    for part in (model, processor):
        part.save_pretrained(tmp_path / "vit")
    return tmp_path / "vit", model, processor


@torch.no_grad()
def through(transform, network, pictures=PICTURES):
    return network.eval()(torch.stack([transform(picture) for picture in pictures]))


def timm_transform(network, **changes):
    return timm.data.create_transform(**timm.data.resolve_model_data_config(network) | changes)


def assert_same(found, expected, tolerance=1e-4):
    expected = torch.as_tensor(expected).detach().flatten(1).numpy()
    assert found.dtype == np.float32 and found.shape == expected.shape
    # In units of how much the images differ, or an untrained network would agree with anything.
    assert np.abs(found - expected).max() < tolerance * np.ptp(expected, axis=0).max()


def test_dinov2_by_name_and_loaded_equals_the_pipeline_of_transformers(folder, capsys):
    name, state = on_the_hub("facebook/dinov2-small"), torch.get_rng_state()
    found = lets.embed(folder, name)
    assert capsys.readouterr() == ("", "") and torch.equal(state, torch.get_rng_state())
    pipeline = transformers.pipeline("image-feature-extraction", name, pool=True, device="cpu")
    assert_same(found, np.array(pipeline(PICTURES), np.float32))
    sizes = {"size": {"shortest_edge": 128}, "crop_size": {"height": 112, "width": 112}}
    expected = pipeline.model(**pipeline.image_processor(PICTURES, return_tensors="pt", **sizes)).pooler_output.detach()
    assert_same(lets.embed(folder, pipeline.model, size=112), expected)


def test_resnet18_by_either_name_equals_the_pipeline_of_timm(folder):
    name = on_the_hub("timm/resnet18.a1_in1k")
    network = timm.create_model(f"hf-hub:{name}", pretrained=True, num_classes=0)
    expected = through(timm_transform(network), network)
    assert_same(lets.embed(folder, name), expected)
    assert_same(lets.embed(folder, "resnet18.a1_in1k"), expected)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_a_timm_model_loses_its_head_at_any_size_and_is_left_as_it_was(name, folder, tmp_path):
    network = timm.create_model(name)
    headless = timm.create_model(name, num_classes=0)
    headless.load_state_dict(network.state_dict(), strict=False)
    timm.models._hub.save_for_hf(network, tmp_path / "saved", safe_serialization=True)
    for model in (network, tmp_path / "saved", nn.DataParallel(network)):
        assert_same(lets.embed(folder, model), through(timm_transform(network), headless))
    if name == "test_vit":
        headless.set_input_size(img_size=(64, 64))
    expected = through(timm_transform(network, input_size=(3, 64, 64)), headless)
    assert_same(lets.embed(folder, network, size=64), expected)
    assert network.training and network.cpu()(torch.zeros(2, 3, 160, 160)).shape == (2, 1000)


@pytest.mark.parametrize("channels", [1, 5])
def test_a_timm_model_for_other_channels(channels):
    network = timm.create_model("test_resnet", in_chans=channels)
    assert lets.embed(torch.rand(2, channels, 20, 20), network).shape == (2, network.num_features)


@pytest.mark.parametrize("name", ["shufflenet_v2_x1_5", "shufflenet_v2_x0_5", "mobilenet_v2"])
def test_a_loaded_torchvision_model_is_known_by_its_layers(name, folder):
    network = models.get_model(name, num_classes=7)
    # Else the signal dies out in an untrained network.
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0
    network(torch.stack([to_tensor(picture.resize((160, 160))) for picture in PICTURES]))
    found = lets.embed(folder, network)
    setattr(network, "fc" if hasattr(network, "fc") else "classifier", nn.Identity())
    expected = through(models.get_model_weights(name).DEFAULT.transforms(), network)
    assert_same(found, expected)
    assert_same(lets.embed(folder, network), expected)


def test_a_torchvision_name_downloads_its_default_weights(folder, monkeypatch):
    network, weights = models.resnet18(), models.ResNet18_Weights
    monkeypatch.setattr(weights, "get_state_dict", lambda *_, **__: network.state_dict())
    found = lets.embed(folder, "resnet18")
    network.fc = nn.Identity()
    assert_same(found, through(weights.DEFAULT.transforms(), network))


def test_a_transformer_without_a_pooler_gives_its_class_token_at_any_size(vit, folder):
    path, model, processor = vit
    expected = model.vit(**processor(PICTURES, return_tensors="pt")).last_hidden_state[:, 0]
    loaded = transformers.ViTForImageClassification.from_pretrained(path)
    for given in (path, str(path), loaded):
        assert_same(lets.embed(folder, given), expected)
    larger = processor(PICTURES, size={"height": 48, "width": 48}, return_tensors="pt")
    expected = model.vit(**larger, interpolate_pos_encoding=True).last_hidden_state[:, 0].detach()
    assert_same(lets.embed(folder, path, size=48), expected)
    with pytest.warns(UserWarning, match="no image processor"):
        assert lets.embed(folder, model).shape == (3, 16)


def test_clip_gives_its_image_embedding_and_a_convolutional_net_its_pooled_map(folder, tmp_path):
    clip = transformers.CLIPModel(
        transformers.CLIPConfig(vision_config=TINY_VIT, text_config=TINY | {"vocab_size": 9}, projection_dim=6)
    )
    resnet = transformers.ResNetModel(transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1]))
    cases = [
        (clip, transformers.CLIPImageProcessor(size=32, crop_size=32), clip.get_image_features),
        (resnet, transformers.ConvNextImageProcessor(size={"shortest_edge": 32}), resnet),
    ]
    for number, (model, processor, forward) in enumerate(cases):
        for part in (model.eval(), processor):
            part.save_pretrained(tmp_path / str(number))
        expected = forward(**processor(PICTURES, return_tensors="pt")).pooler_output
        assert_same(lets.embed(folder, tmp_path / str(number)), expected)


def saved(model, path):
    """Save the model with a processor. Returns the processor's input for the pictures."""
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    processor.save_pretrained(path)
    model.eval().save_pretrained(path)
    return processor(PICTURES, return_tensors="pt")["pixel_values"]


def class_token(network, pixels):
    return network(pixels).last_hidden_state[:, 0]


CLIP = {"vision_config": TINY_VIT, "text_config": TINY | {"vocab_size": 9}}
# For each class: its configuration, the class that loads it as an object, and its features.
ARCHITECTURES = {
    "DINOv3ViTModel": (TINY_VIT, "AutoModel", lambda model, pixels: model(pixels).pooler_output),
    "DINOv3ConvNextModel": (
        {"hidden_sizes": [4, 4, 8, 8], "depths": [1, 1, 1, 1]},
        "AutoModel",
        lambda model, pixels: model(pixels).pooler_output,
    ),
    "CLIPForImageClassification": (CLIP, None, lambda model, pixels: model.vision_model(pixels).pooler_output),
    "SiglipForImageClassification": (CLIP, None, lambda model, pixels: model.vision_model(pixels).pooler_output),
    "CLIPVisionModelWithProjection": (
        TINY_VIT | {"projection_dim": 6},
        None,
        lambda model, pixels: model(pixels).image_embeds,
    ),
    "ViTForImageClassification": (TINY_VIT, "AutoModel", lambda model, pixels: class_token(model.vit, pixels)),
    "ViTModel": (TINY_VIT, "AutoModel", lambda model, pixels: model(pixels).pooler_output),
}


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_a_folder_and_a_loaded_object_give_the_pooled_features(name, folder, tmp_path):
    settings, loader, features = ARCHITECTURES[name]
    kind = getattr(transformers, name)
    model = kind(kind.config_class(**settings))
    expected = features(model, saved(model, tmp_path / "model"))
    loaded = getattr(transformers, loader or name).from_pretrained(tmp_path / "model")
    assert_same(lets.embed(folder, tmp_path / "model"), expected)
    assert_same(lets.embed(folder, loaded), expected)
    larger = lets.embed(folder, loaded, size=64)
    assert_same(lets.embed(folder, tmp_path / "model", size=64), larger)


def test_a_copy_of_a_trained_model_does_not_use_its_random_pooler(folder, tmp_path):
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**TINY_VIT))
    nn.init.normal_(model.vit.layernorm.bias)
    expected = class_token(model.vit, saved(model, tmp_path / "model"))
    copy = deepcopy(transformers.AutoModel.from_pretrained(tmp_path / "model"))
    assert_same(lets.embed(folder, copy), expected)


def test_a_masked_autoencoder_sees_every_patch_and_is_left_as_it_was(folder, tmp_path):
    decoder = {f"decoder_{key}": value for key, value in TINY.items()}
    model = transformers.ViTMAEForPreTraining(transformers.ViTMAEConfig(**TINY_VIT, **decoder))
    pixels = saved(model, tmp_path / "mae")
    expected = class_token(transformers.AutoModel.from_pretrained(tmp_path / "mae", mask_ratio=0.0), pixels)
    by_name = lets.embed(folder, tmp_path / "mae")
    assert_same(by_name, expected)
    for kind in (transformers.AutoModel, transformers.ViTMAEForPreTraining):
        loaded = kind.from_pretrained(tmp_path / "mae")
        state = torch.get_rng_state()
        np.testing.assert_array_equal(lets.embed(folder, loaded), by_name)
        assert loaded.config.mask_ratio == 0.75
        assert torch.equal(state, torch.get_rng_state())


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Puts a folder into an empty cache of the Hub as a commit of owner/model, and stays offline."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    repository = tmp_path / "cache" / "models--owner--model"
    (repository / "refs").mkdir(parents=True)

    def commit(source, name, branch="main"):
        shutil.copytree(source, repository / "snapshots" / name)
        (repository / "refs" / branch).write_text(name)

    return commit


def test_a_hub_model_with_no_processor_gets_imagenets_with_a_warning(vit, folder, publish):
    path, model, _ = vit
    (path / "preprocessor_config.json").unlink()
    publish(path, 40 * "a")
    imagenet = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
    processor = transformers.ViTImageProcessor(size={"height": 32, "width": 32}, **imagenet)
    expected = class_token(model.vit, processor(PICTURES, return_tensors="pt")["pixel_values"])
    with pytest.warns(UserWarning, match="no image processor"):
        assert_same(lets.embed(folder, "owner/model"), expected)


@pytest.mark.parametrize("library", ["transformers", "timm"])
def test_a_revision_is_loaded_by_its_branch_or_by_the_commit_that_a_study_records(library, folder, tmp_path, publish):
    for name in ("old", "new"):
        if library == "timm":
            timm.models._hub.save_for_hf(timm.create_model("test_resnet"), tmp_path / name, safe_serialization=True)
        else:
            saved(transformers.ViTModel(transformers.ViTConfig(**TINY_VIT)), tmp_path / name)
    publish(tmp_path / "old", 10 * "abc1", "v1.0")
    publish(tmp_path / "new", 10 * "def2")
    assert_same(lets.embed(folder, "owner/model"), lets.embed(folder, tmp_path / "new"))
    expected = lets.embed(folder, tmp_path / "old")
    for revision in ("v1.0", "abc1abc", 10 * "abc1"):
        found = lets.embed(folder, f"owner/model@{revision}")
        assert_same(found, expected)
        assert "owner/model (revision abc1abc)" in origin_of(found)
    with pytest.raises(ConnectionError, match="owner/model@absent"):
        lets.embed(folder, "owner/model@absent")


def test_squeezenet_gives_its_pooled_map_and_not_class_scores(folder):
    network = models.squeezenet1_1(num_classes=7)
    preset = models.SqueezeNet1_1_Weights.DEFAULT.transforms()
    assert_same(lets.embed(folder, network), through(preset, network.features).mean((2, 3)))


@pytest.mark.parametrize(
    "head",
    [
        [nn.Dropout(), nn.Linear(512, 2)],
        [nn.Linear(512, 1), nn.Sigmoid()],
        [nn.Linear(512, 8), nn.ReLU(), nn.Linear(8, 2), nn.LogSoftmax(1)],
    ],
)
def test_a_resnet_with_a_head_of_several_layers_gives_the_features_before_it(head, folder):
    network = models.resnet18()
    network.fc = nn.Sequential(*head)
    found = lets.embed(folder, network, size=56)
    assert list(network.fc) == head
    network.fc = nn.Identity()
    preset = models.ResNet18_Weights.DEFAULT.transforms(crop_size=56, resize_size=64)
    assert_same(found, through(preset, network))


def test_bf16_rounds_the_model_alone_and_is_recorded(vit, folder, command):
    path = vit[0]
    loaded = transformers.ViTForImageClassification.from_pretrained(path)
    exact = lets.embed(SQUARES, loaded, precision="fp32")
    rounded = lets.embed(SQUARES, loaded, precision="bf16")
    assert_same(rounded, exact, 0.05)
    assert not np.array_equal(rounded, exact)
    assert loaded.dtype == torch.float32

    command("features images --model vit --precision bf16")
    stored = np.load("features.npz")
    assert str(stored["origin"]).endswith("32 x 32 pixels in bfloat16")
    np.testing.assert_array_equal(stored["features"], lets.image_features(folder, path, precision="bf16"))
    np.testing.assert_array_equal(stored["features"][:, :-16], lets.image_features(folder, path)[:, :-16])
    with pytest.raises(ValueError, match="Give a model"):
        lets.image_features(SQUARES, precision="bf16")


def test_every_kind_of_pixels_reaches_a_model_as_the_same_picture(vit):
    path, _, processor = vit
    expected = lets.embed(SQUARES, path)
    assert_same(lets.embed(SQUARES / 255, path), expected)
    assert_same(lets.embed(processor(list(SQUARES), return_tensors="pt")["pixel_values"], path), expected)
    grey = SQUARES[..., 0].copy()
    grey[:, :2, :2], grey[:, -2:, -2:] = 0, 255
    expected = lets.embed(grey[..., None].repeat(3, 3), path)
    assert_same(lets.embed(grey, path), expected)
    assert_same(lets.embed(8.0 * grey - 1000, path), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64], ids=str)
def test_a_model_in_any_precision(dtype):
    plain = nn.Sequential(nn.Conv2d(3, 4, 8, 8), nn.Flatten())
    for network, size in ((plain, None), (timm.create_model("test_vit"), 32)):
        expected = lets.embed(SQUARES, network, size=size)
        assert_same(lets.embed(SQUARES, network.to(dtype), size=size), expected, 0.05)
        assert next(network.parameters()).dtype == dtype
    assert np.isfinite(lets.image_features(SQUARES, plain)).all()


def test_transforms_in_a_sequential_get_each_image_whole(folder):
    network = timm.create_model("test_resnet", num_classes=0)
    transform = timm_transform(network)
    # torch lets only modules into a Sequential, and the step from Pillow to a tensor is none.
    steps = [step for step in transform.transforms if isinstance(step, nn.Module)]
    expected = through(lambda picture: transform(to_tensor(picture)), network)
    assert_same(lets.embed(folder, nn.Sequential(*steps, network)), expected)
    assert_same(lets.embed(folder, nn.Sequential(nn.Sequential(*steps), network.bfloat16())), expected, 0.3)


def test_checkpoints_of_ddp_lightning_and_training_scripts(command, folder):
    network = timm.create_model("test_resnet", num_classes=3)
    state, expected = network.state_dict(), lets.embed(folder, network)

    def under(prefix):
        return {prefix + key: value for key, value in state.items()}

    torch.save(under("module."), "ddp.pt")
    torch.save({"epoch": 3, "state_dict": under("net._orig_mod.") | {"loss.weight": torch.ones(3)}}, "lightning.ckpt")
    torch.save({"model": state, "args": argparse.Namespace(data=Path("data"))}, "script.pth")
    save_file(under("backbone."), "weights.safetensors")
    for file in ("ddp.pt", "lightning.ckpt", "script.pth", "weights.safetensors"):
        command(f"embed images --model test_resnet --weights {file}")
        assert_same(np.load("features.npz")["features"], expected)
    assert "it lacks" in command("embed images --model test_vit --weights ddp.pt", fails=True).err
    torch.save({"teacher": state, "student": {key: 0 * value for key, value in state.items()}}, "two.pt")
    assert "'teacher.', 'student.'" in command("embed images --model test_resnet --weights two.pt").err
    assert_same(np.load("features.npz")["features"], expected)


def test_the_backbone_flag_still_stretches_and_the_model_flag_crops(command, folder):
    network, preset = models.resnet18(), models.ResNet18_Weights.DEFAULT.transforms
    torch.save({"state_dict": {f"model.{key}": value for key, value in network.state_dict().items()}}, "last.ckpt")
    network.fc = nn.Identity()
    stretched = [picture.resize((56, 56), Image.Resampling.BILINEAR) for picture in PICTURES]
    for flag, pictures, side in (("--backbone", stretched, 56), ("--model", PICTURES, 64)):
        command(f"embed images {flag} resnet18 --weights last.ckpt --size 56")
        assert_same(
            np.load("features.npz")["features"], through(preset(crop_size=56, resize_size=side), network, pictures)
        )


def test_nothing_in_a_models_folder_is_run(vit, tmp_path):
    path, sprung = vit[0], tmp_path / "sprung"
    (path / "custom.py").write_text(f"import os\nos.mkdir({str(sprung)!r})\n")
    config = json.loads((path / "config.json").read_text())
    code = {"auto_map": {"AutoConfig": "custom.Config", "AutoModel": "custom.Model"}}
    for changes in (code | {"model_type": "custom"}, {"_attn_implementation_internal": "nobody/kernel"}):
        (path / "config.json").write_text(json.dumps(config | changes))
        with pytest.raises(ValueError, match="never run"):
            lets.embed(SQUARES, path)
    # The library has this architecture itself.
    (path / "config.json").write_text(json.dumps(config | code))
    assert lets.embed(SQUARES, path).shape == (12, 16)

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(sprung),)

    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), tmp_path / "timm", safe_serialization=False)
    (path / "model.safetensors").unlink()
    for place in (path, tmp_path / "timm"):
        torch.save({"weight": Trap()}, place / "pytorch_model.bin")
        with pytest.raises(ValueError, match="pickled"):
            lets.embed(SQUARES, place)
    assert not sprung.exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("features images --model resnet19", "Did you mean 'resnet1"),
        ("features images --model ./absent/model", "There is no folder"),
        ("features images --model images", "has no config.json"),
        ("features images --model images/0.png", "--weights"),
        ("features images --size 64", "--size and --model"),
        ("features images --precision bf16", "--precision and --model"),
        ("features images --model vit --precision half", "bf16"),
        ("embed images --model vit --epochs 1", "Leave one out"),
        ("features images --model text", "must take images"),
        ("compare rows.npy rows.npy --model vit", "rows of features"),
        ("start study --features rows.npy --model vit --budget 12", "rows of features"),
    ],
)
def test_a_wrong_model_is_refused_with_the_cause(line, message, command, folder):
    np.save("rows.npy", np.random.default_rng(0).normal(size=(40, 2)))
    transformers.BertModel(transformers.BertConfig(**TINY, vocab_size=9)).save_pretrained("text")
    assert message in command(line, fails=True).err


def test_a_plan_sees_the_features_of_its_model(vit, command, monkeypatch):
    Path("scans").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(40, 32, 32, 3), dtype=np.uint8)):
        Image.fromarray(pixels).save(f"scans/{number:02}.png")
    pools, plant = [], pilots.planted_scenario
    monkeypatch.setattr(pilots, "planted_scenario", lambda pool, *rest: pools.append(pool.values) or plant(pool, *rest))
    options = "--effect-size 1 --design three-stage --budgets 20 --trials 1 --jobs 1"
    command(f"plan --features scans --model vit --size 40 {options}")
    network = transformers.ViTForImageClassification.from_pretrained(vit[0])
    lets.plan("three-stage", "scans", 1, budgets=20, trials=1, model=network, size=40)
    assert len(pools) == 2
    for pool in pools:
        assert_same(pool, lets.image_features("scans", vit[0], size=40))
    assert "--model describes the images" in command(f"plan --model vit {options}", fails=True).err


def test_without_the_extra_the_message_says_how_to_install_it(vit, monkeypatch):
    for name in ("timm", "transformers", "huggingface_hub"):
        monkeypatch.setitem(sys.modules, name, None)
    for model in ("facebook/dinov2-small", "test_resnet", vit[0]):
        with pytest.raises(ImportError, match=r'pip install "\.\[models\]"'):
            lets.image_features(SQUARES, model)
    assert len(lets.image_features(SQUARES, models.shufflenet_v2_x0_5(), size=32)) == 12


@pytest.mark.parametrize("route", ["manifest", "npz", "library", "array"])
def test_a_study_records_its_model(route, vit, command):
    for number, pixels in enumerate(SQUARES):
        Image.fromarray(pixels).save(f"{number}.png")
    Path("manifest.csv").write_text("path\n" + "".join(f"{number}.png\n" for number in range(12)))
    expected = lets.image_features(SQUARES, vit[0], size=40)
    if route == "manifest":
        command("start study --features manifest.csv --model vit --size 40 --budget 12")
    elif route == "npz":
        command("features manifest.csv --model vit --size 40")
        command("start study --features features.npz --budget 12")
    elif route == "library":
        with pytest.raises(ValueError, match="rows of features"):
            lets.Study.create("study", SQUARES, lets.Adaptive(12), model=vit[0])
        lets.Study.create("study", "manifest.csv", lets.Adaptive(12), model=vit[0], size=40)
    else:
        lets.Study.create("study", expected, lets.Adaptive(12))
    np.testing.assert_allclose(np.load("study/features.npy"), expected, atol=1e-3)
    study = lets.Study("study")
    assert study._folder.settings.views == [80, 20, 10, 14, 18, 16]
    origin = "and from the model in vit at 40 x 40 pixels"
    assert any(origin in note for note in study._folder.settings.notes)
    if route == "manifest":
        while not study.done:
            study.tell(ids := study.ask(), np.arange(len(ids)) % 2)
        command("report study")
        assert f"{origin}, and were standardised" in Path("report.html").read_text()


def test_the_tests_take_a_model(vit):
    design, groups, images = lets.Adaptive(12), np.arange(12) % 2, list(SQUARES)
    pool, first, second = (DataLoader(part) for part in (images, images[:6], images[6:]))
    results = [
        lets.label_efficient_test(pool, groups.take, design, model=vit[0], size=40),
        lets.two_sample_test(first, second, model=vit[0], size=40, seed=0),
    ]
    assert all("the model in vit at 40 x 40 pixels" in " ".join(result.notes) for result in results)
    with pytest.raises(ValueError, match="rows of features"):
        lets.two_sample_test(SQUARES[:6], SQUARES[6:], model=vit[0])
