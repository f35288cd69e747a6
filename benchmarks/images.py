"""The power of Adaptive on `image_features`, and their time and memory. Finished pools are kept in --store."""

import argparse
import hashlib
import io
import shelve
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import joblib
import numpy as np
import torch
from growth import megabytes
from PIL import Image
from scipy import ndimage

import lets_torch as lets
from lets_torch.datasets.mnist import load_mnist
from lets_torch.datasets.synthetic import DigitMixture
from lets_torch.io.images.collection import Images
from lets_torch.preprocessing.views import with_views
from lets_torch.vision.pretrained import image_model
from lets_torch.vision.views import model_views

POOL, VEHICLES = 2000, [0, 1, 8, 9]
CAST = "Channels times 0.8, 1.05 and 0.85"


def compressed(image, _):
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=40)
    return np.asarray(Image.open(file))


def covered(image, rng):
    top, left = rng.integers(24, size=2)
    patched = image.copy()
    patched[top : top + 8, left : left + 8] = 128
    return patched


DAMAGE = {
    "Blur of 0.8 pixels": lambda image, _: ndimage.gaussian_filter(image.astype(float), (0.8, 0.8, 0)),
    "Noise of 8 levels": lambda image, rng: image + rng.normal(0, 8, image.shape),
    "JPEG at quality 40": compressed,
    "Contrast halved": lambda image, _: (image + image.mean()) / 2,
    "Colour cast of 20 levels": lambda image, _: image + np.array([-20, 20, -20]),
    CAST: lambda image, _: image * np.array([0.8, 1.05, 0.85]),
    "A grey square of 8 pixels": covered,
    # The kinds above were looked at while the views were chosen. Those below were not.
    "Unseen: sharpened": lambda image, _: 2.0 * image - ndimage.gaussian_filter(image.astype(float), (1, 1, 0)),
    "Unseen: 16 levels a channel": lambda image, _: image // 16 * 16 + 8,
    "Unseen: gamma 0.5": lambda image, _: 255 * (image / 255) ** 0.5,
}


@cache
def stored(path):
    return dict(np.load(path))


def photographs(folder, rng, name="cifar10"):
    data = stored(folder / "real" / f"{name}.npz")
    rows = rng.permutation(len(data["labels"]))[:POOL]
    return data["features"][rows], data["labels"][rows]


def damaged(kind, folder, rng):
    images, _ = photographs(folder, rng)
    is_damaged = rng.permutation(POOL) < POOL // 10
    for row in np.flatnonzero(is_damaged):
        images[row] = np.rint(DAMAGE[kind](images[row], rng)).clip(0, 255)
    return images, is_damaged


def digits(foreign, folder, rng, as_codes=False):
    codes = stored(folder / "mnist28.npz")
    rows, labels = DigitMixture(codes["features"], codes["digits"], foreign).rows(rng)
    return (codes["features"] if as_codes else load_mnist(folder)[0])[rows], labels


def vehicles(classes, _):
    return np.where(np.isin(classes, VEHICLES), 0.7, 0.3)


def one_class(classes, rng):
    return np.where(classes == rng.integers(10), 0.7, 0.15)


def if_damaged(is_damaged, _):
    return np.where(is_damaged, 1, 4 / 9)


def as_given(labels, _):
    return labels


# How to draw a pool, each image's chance of group 1, the budget, and how many pools share the trials.
# The last five have small budgets, since at 100 labels they all but always reject.
PROBLEMS = {
    "Vehicles": (photographs, vehicles, 100, 5),
    "One class": (photographs, one_class, 100, 5),
    **{kind: (partial(damaged, kind), if_damaged, 100, 2) for kind in DAMAGE},
    "pneumonia_xray": (partial(photographs, name="pneumonia_xray"), as_given, 14, 2),
    "mnist(10%), pixels": (partial(digits, 0.1), as_given, 40, 20),
    "mnist(10%), autoencoder": (partial(digits, 0.1, as_codes=True), as_given, 40, 20),
    "mnist(30%), pixels": (partial(digits, 0.3), as_given, 20, 20),
    "mnist(30%), autoencoder": (partial(digits, 0.3, as_codes=True), as_given, 20, 20),
}


def version(*parts):
    """Stored results count only while the code that made them is unchanged."""
    root = Path(lets.__file__).parent
    paths = [root / "hyperparameters.py", *(path for part in parts for path in sorted((root / part).rglob("*.py")))]
    return joblib.hash([path.read_text() for path in paths])


def features_of(images, seed, device, code):
    return images if images.ndim == 2 else lets.image_features(images, seed=seed, device=device)


def with_model(features, images, arguments):
    """As `image_features` with a model of many outputs. Pools share images, so each passes through it only once."""
    keys = [f"{arguments.model} {arguments.size} {hashlib.sha256(image.tobytes()).hexdigest()}" for image in images]
    with shelve.open(str(arguments.store / "outputs")) as outputs:
        if new := [row for row, key in enumerate(keys) if key not in outputs]:
            found = lets.embed(images[new], arguments.model, size=arguments.size, device=arguments.device)
            outputs.update({keys[row]: np.array(values) for row, values in zip(new, found, strict=True)})
        views = [values.numpy() for _, values in model_views(torch.from_numpy(np.stack([outputs[k] for k in keys])))]
    content, *others = features.views
    return with_views(np.hstack([features[:, content:], *views]), (*others, *(view.shape[1] for view in views)))


def rejections(features, metadata, chance, budget, trials, seed, device, code):
    def draw(rng):
        return features, (rng.random(len(metadata)) < chance(metadata, rng)).astype(int)

    return round(
        trials * lets.estimate_power(draw, lets.Adaptive(budget), trials=trials, seed=seed, device=device).power
    )


def power(arguments):
    memory, device = joblib.Memory(arguments.store, verbose=0), arguments.device
    encode = partial(memory.cache(features_of), code=version("vision", "io/images"))
    count = partial(memory.cache(rejections), code=version("acquisition", "designs", "inference", "models"))
    print("| Problem | Labels | Pools x trials | Power | Least and most of a pool |\n|---|---|---|---|---|")
    for name, (draw, chance, budget, pools) in PROBLEMS.items():
        if arguments.only and not any(part in name for part in arguments.only):
            continue
        pools = min(pools, arguments.pools or pools)
        trials, shares = max(1, arguments.trials // pools), []
        for seed in range(arguments.seed, arguments.seed + pools):
            images, metadata = draw(arguments.data_dir, np.random.default_rng(seed))
            features = encode(images, seed, device)
            if arguments.model and images.ndim > 2:
                features = with_model(features, images, arguments)
            shares.append(count(features, metadata, chance, budget, trials, seed, device) / trials)
        spread = f"{min(shares):.2f} to {max(shares):.2f}"
        print(f"| {name} | {budget} | {pools} x {trials} | {np.mean(shares):.2f} | {spread} |", flush=True)


COSTS = {
    "2,000 of 32 x 32, an array": (2000, 32, None),
    "20,000 of 32 x 32, an array": (20_000, 32, None),
    "2,000 of 32 x 32, PNG files": (2000, 32, "png"),
    "20,000 of 32 x 32, PNG files": (20_000, 32, "png"),
    "2,000 of 224 x 224, JPEG files": (2000, 224, "jpg"),
}


def measure(name, folder, device):
    count, side, suffix = COSTS[name]
    torch.set_num_threads(1)
    cifar = stored(folder / "real" / "cifar10.npz")["features"]
    source = cifar[np.arange(count) % len(cifar)]
    with tempfile.TemporaryDirectory() as scratch:
        if suffix:
            for number, image in enumerate(source):
                Image.fromarray(image).resize((side, side)).save(f"{scratch}/{number}.{suffix}")
            source = scratch
        lets.image_features(cifar[:50], device=device)
        Path("/proc/self/clear_refs").write_text("5")
        before, start = megabytes("VmRSS"), time.process_time()
        features = lets.image_features(source, device=device)
        seconds, memory = time.process_time() - start, megabytes("VmHWM") - before - features.nbytes / 1e6
    print(f"| {name} | {seconds:.3g} s | {count / seconds:,.0f} | {memory:,.0f} MB |", flush=True)


def cost(arguments):
    """Linux only. Each row has a process of its own, so that its peak is its own."""
    if arguments.case:
        measure(arguments.case, arguments.data_dir, arguments.device)
        return
    print("| Images | CPU time | Images a second | Peak memory above input and output |\n|---|---|---|---|", flush=True)
    for name in COSTS:
        subprocess.run([sys.executable, *sys.argv, "--case", name], check=True)


def milliseconds_each(sides, count):
    """Return each side's CPU time for one of its `count` items, from the better of two runs. The sides take turns."""
    seconds = {name: [] for name in sides}
    for _ in range(2):
        for name, side in sides.items():
            start = time.process_time()
            side()
            seconds[name].append(time.process_time() - start)
    return [1000 * min(times) / count for times in seconds.values()]


def overhead(arguments):
    """CPU time of one thread, with the two sides in turn, so that other work on the machine weighs on both alike."""
    torch.set_num_threads(1)
    count, batch_size, model = 256, 16, image_model(arguments.model, arguments.size).eval()
    with tempfile.TemporaryDirectory() as scratch:
        for number, image in enumerate(stored(arguments.data_dir / "real" / "cifar10.npz")["features"][:count]):
            Image.fromarray(image).resize((320, 240)).save(f"{scratch}/{number}.jpg")
        images = Images([scratch])
        batches = [torch.from_numpy(batch) for batch in images.batches(model.form(images), batch_size)]
        sides = {
            "forward": torch.no_grad()(lambda: [model(batch) for batch in batches]),
            "features": lambda: lets.image_features(
                scratch, model.network, batch_size, size=arguments.size, device="cpu"
            ),
        }
        forward, features = milliseconds_each(sides, count)
    print("| Model | Forward pass, an image | `image_features` | Ratio |\n|---|---|---|---|")
    print(f"| {model.describe(images)} | {forward:.3g} ms | {features:.3g} ms | {features / forward:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["power", "cost", "overhead"])
    parser.add_argument("--data-dir", type=Path, required=True, help="holds MNIST/raw, mnist28.npz and real/")
    parser.add_argument("--store", type=Path, default=Path("results/trials/images"))
    parser.add_argument("--trials", type=int, default=200, help="for each problem, shared among its pools")
    parser.add_argument("--pools", type=int, help="at most this many for each problem")
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="the problems whose names hold one of these")
    parser.add_argument("--case", choices=COSTS, metavar="NAME", help="one row of the table of costs")
    parser.add_argument("--model", help="a pretrained model, for power and overhead")
    parser.add_argument("--size", type=int, help="the side that the model sees")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if arguments.part == "overhead" and not arguments.model:
        parser.error("overhead needs --model")
    {"power": power, "cost": cost, "overhead": overhead}[arguments.part](arguments)


if __name__ == "__main__":
    main()
