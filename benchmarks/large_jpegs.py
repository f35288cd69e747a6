"""The CPU time that a 12-megapixel JPEG costs, beside Pillow's `draft` decoding of it. The sides take turns."""

import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from PIL import Image
from simulating import header, line
from sklearn.datasets import load_sample_image

import lets_torch as lets

SIZE = (4000, 3000)
SIDE = 256
IMAGES = 100
REPEATS = 5
# The grain's standard deviation in levels, and the JPEG quality.
KINDS = {"smooth": (0, 75), "camera-like": (4, 90)}


def write_photographs(folder, count, grain, quality):
    folder.mkdir()
    rng = np.random.default_rng(0)
    for number, name in enumerate(["china.jpg", "flower.jpg"]):
        pixels = np.asarray(Image.fromarray(load_sample_image(name)).resize(SIZE, Image.Resampling.BICUBIC))
        noisy = pixels + grain * rng.standard_normal((*SIZE[::-1], 1), np.float32)
        Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(folder / f"{number}.jpg", quality=quality)
    for number in range(2, count):
        shutil.copy(folder / f"{number % 2}.jpg", folder / f"{number}.jpg")
    return sorted(folder.iterdir())


def draft(paths):
    for path in paths:
        with Image.open(path) as image:
            image.draft("RGB", (SIDE, SIDE))
            image.load()


def features(paths):
    lets.image_features(paths, device="cpu")


def start(paths):
    with tempfile.TemporaryDirectory() as scratch:
        lets.Study.create(scratch, paths, lets.Adaptive(20), device="cpu")


def seconds(work, paths):
    before = time.process_time()
    work(paths)
    return time.process_time() - before


def cost(run):
    header("Files", "`draft`", "`image_features`", "`Study.create`")
    for kind, (grain, quality) in KINDS.items():
        # The files are copies of two photographs, which raises a warning.
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            paths = write_photographs(Path(scratch, "images"), IMAGES, grain, quality)
            start(paths[:20])
            times = [[seconds(work, paths) for work in (draft, features, start)] for _ in range(REPEATS)]
        line(kind, *(f"{1000 * median / IMAGES:.1f} ms" for median in np.median(times, 0)))
