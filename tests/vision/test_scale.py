"""Many images: reading beside the device, resuming, and several workers."""

import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from distributed import LocalCluster
from PIL import Image
from sklearn.datasets import load_sample_image
from torch import nn

import lets_torch as lets
from lets_torch.io.images import volumes
from lets_torch.vision import execution, image_features, resuming, views

pytestmark = pytest.mark.slow
PHOTOGRAPH = Image.fromarray(load_sample_image("china.jpg"))
SMALL = {"lets_torch.vision.image_features._SAMPLE_IMAGES": 16, "lets_torch.vision.execution._CHUNK_IMAGES": 8}
SMALL["lets_torch.vision.execution._MOST_IMAGES"] = 8


@pytest.fixture
def images(command, monkeypatch):
    """Two chunks of sample and three of the rest, and a model in a folder."""
    for name, value in SMALL.items():
        monkeypatch.setattr(name, value)
    Path("images").mkdir()
    for number in range(40):
        PHOTOGRAPH.crop((10 * number, 200, 10 * number + 32, 240)).save(f"images/{number:02}.png")
    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), "model", safe_serialization=True)
    return "features images --model model --size 32"


@pytest.fixture
def measured(monkeypatch):
    """The size of each batch that is worked on."""
    sizes, measure = [], image_features.measure
    monkeypatch.setattr(image_features, "measure", lambda batch: sizes.append(len(batch)) or measure(batch))
    return sizes


def assert_same_files(first, second):
    with np.load(first) as one, np.load(second) as other:
        assert one.files == other.files
        for name in one.files:
            np.testing.assert_array_equal(one[name], other[name])


def interrupt(command, line, monkeypatch, chunks):
    keep, kept = resuming.SavedWork.keep, []

    def keep_some(saved, chunk):
        if len(kept) == chunks:
            raise OSError("The power failed.")
        kept.append(keep(saved, chunk))

    with monkeypatch.context() as patch:
        patch.setattr(resuming.SavedWork, "keep", keep_some)
        command(line, fails=True)


def test_an_image_is_decoded_once_for_the_model_and_the_views_while_the_model_works(images, monkeypatch):
    decoded, decode, is_ahead = [], volumes.decode, threading.Event()

    def counting(*arguments, **options):
        decoded.append(arguments[0])
        if len(decoded) == 8:
            is_ahead.set()
        return decode(*arguments, **options)

    class Waiting(nn.Module):
        """Its first batch of four ends only if the second is read meanwhile."""

        def forward(self, batch):
            assert is_ahead.wait(20)
            return batch.mean((2, 3))

    opened = image_features.open_images("images")
    monkeypatch.setattr(volumes, "decode", counting)
    lets.image_features(opened, Waiting(), batch_size=4, size=16)
    assert len(decoded) == len(set(decoded)) == 40


def test_a_killed_run_resumes_without_redoing_its_work(images, command, measured, monkeypatch):
    # Without the model, the other process starts sooner.
    line = "features images"
    command(f"{line} -o whole.npz")
    script = f"""
import os, sys
from unittest.mock import patch
from lets_torch.cli.main import app
from lets_torch.vision.resuming import SavedWork
for name, value in {SMALL}.items():
    patch(name, value).start()
keep, kept = SavedWork.keep, []
SavedWork.keep = lambda saved, chunk: os._exit(9) if len(kept) == 3 else kept.append(keep(saved, chunk))
app(sys.argv[1:])
"""
    assert subprocess.run([sys.executable, "-c", script, *line.split()]).returncode == 9
    assert not Path("features.npz").exists()
    measured.clear()
    monkeypatch.setattr(views, "_content", lambda *_: pytest.fail("The views were fitted again."))
    assert "Resuming" in command(line).err and sum(measured) == 16
    assert_same_files("features.npz", "whole.npz")
    assert not Path("features.npz.parts").exists()


@pytest.mark.parametrize(("damaged", "left"), [("sample-*", 16), ("views.pt", 8)])
def test_a_damaged_part_is_made_again(damaged, left, images, command, measured, monkeypatch):
    command(f"{images} -o whole.npz")
    interrupt(command, images, monkeypatch, 4)
    part = next(Path("features.npz.parts").rglob(damaged))
    part.write_bytes(part.read_bytes()[:500])
    measured.clear()
    command(images)
    assert sum(measured) == left
    assert_same_files("features.npz", "whole.npz")


@pytest.mark.parametrize("change", ["image", "weights", "--seed 1", "--size 48"])
def test_the_work_of_another_run_is_not_used(change, images, command, measured, monkeypatch):
    interrupt(command, images, monkeypatch, 3)
    if change == "image":
        PHOTOGRAPH.crop((0, 0, 32, 40)).save("images/07.png")
    elif change == "weights":
        timm.models._hub.save_for_hf(timm.create_model("test_resnet"), "model", safe_serialization=True)
    measured.clear()
    assert "was removed" in command(f"{images} {change if change[0] == '-' else ''}").err and sum(measured) == 40


def test_a_run_does_not_resume_once_two_files_of_equal_size_and_time_have_swapped_names(images, command, monkeypatch):
    first, second = Path("images/00.bmp"), Path("images/01.bmp")
    for path, left in ((first, 0), (second, 300)):
        PHOTOGRAPH.crop((left, 0, left + 32, 40)).save(path)
        os.utime(path, (0, 0))
    interrupt(command, "features images", monkeypatch, 5)
    first.rename("spare")
    second.rename(first)
    Path("spare").rename(second)
    command("features images")
    command("features images -o fresh.npz")
    assert_same_files("features.npz", "fresh.npz")


def test_two_processes_give_the_features_of_one(images, command, measured):
    # Without the model, the workers start sooner.
    command("features images -o one.npz")
    measured.clear()
    command("features images -o two.npz --jobs 2")
    assert not measured
    assert_same_files("one.npz", "two.npz")


def test_a_cluster_finishes_what_one_process_began(images, command, measured, monkeypatch):
    command(f"{images} -o one.npz")
    interrupt(command, images, monkeypatch, 1)
    measured.clear()
    # Workers in this process would share the work itself. Those elsewhere get a copy.
    run = execution.Cluster.map
    monkeypatch.setattr(
        execution.Cluster, "map", lambda own, work, parts: run(own, pickle.loads(pickle.dumps(work)), parts)
    )
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as workers:
        command(f"{images} --scheduler {workers.scheduler_address}")
    assert sum(measured) == 32
    assert_same_files("one.npz", "features.npz")


def test_the_workers_of_a_machine_take_its_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    ranks = execution.ranks_on_hosts({name: {"host": name[0]} for name in ("a1", "b1", "a2", "a3")})
    cards = {name: execution.device_for("cuda", rank).index for name, rank in ranks.items()}
    assert cards == {"a1": 0, "a2": 1, "a3": 0, "b1": 0} and execution.device_for("cuda:1", 0).index == 1
