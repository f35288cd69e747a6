"""What words add: the power with a phrase about photographs, and the power on texts."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from images import class_chances, power_on
from public_data import cifar10, downloading, food_reviews, stored
from random_rows import ridge_power
from simulating import header, line

import lets_torch as lets

SIGLIP = "google/siglip-base-patch16-224"
IMAGES = 600
CHUNK = 100
TRIALS_A_CLASS = 20
# The phrases were fixed before any result was seen. They go with CIFAR-10's classes, in order.
CLASSES = ["an airplane", "a car", "a bird", "a cat", "a deer", "a dog", "a frog", "a horse", "a ship", "a truck"]


@cache
def siglip():
    from transformers import AutoModel

    with downloading(SIGLIP):
        return AutoModel.from_pretrained(SIGLIP)


def siglip_embeddings(images):
    """Return a row for each image. Finished chunks are kept, so that an interrupted run resumes."""

    def embedded(start):
        return {"embeddings": lets.embed(images[start : start + CHUNK], siglip(), device="cpu")}

    chunks = []
    for start in range(0, len(images), CHUNK):
        chunks.append(stored(f"{Path(SIGLIP).name}-{start}", partial(embedded, start))["embeddings"])
    return np.vstack(chunks)


class Remembered(torch.nn.Module):
    """Gives `image_features` the stored embedding of each image, in place of running the model again."""

    def __init__(self, images, embeddings):
        super().__init__()
        self.rows = {image.tobytes(): row for image, row in zip(images, embeddings, strict=True)}

    def forward(self, batch):
        images = (255 * batch).round().byte().permute(0, 2, 3, 1).numpy()
        return torch.from_numpy(np.stack([self.rows[image.tobytes()] for image in images]))


def phrases(run):
    """Print the power when one class is more often in group 1. The wrong phrase names the class five places on."""
    images, classes = (array[:IMAGES] for array in cifar10())
    embeddings = siglip_embeddings(images)
    features = lets.image_features(images, Remembered(images, embeddings), device="cpu")
    scores = lets.phrase_scores(embeddings, [f"a photo of {thing}" for thing in CLASSES], SIGLIP).to_numpy()

    header("Labels", "No phrase", "The right phrase", "A wrong phrase")
    for budget in (30, 60):
        powers = []
        for number in range(len(CLASSES)):
            chances = class_chances(classes, number)
            hints = [{}, {"hint": scores[:, number]}, {"hint": scores[:, (number + 5) % len(CLASSES)]}]
            powers.append([power_on(features, chances, budget, TRIALS_A_CLASS, number, **hint) for hint in hints])
        line(budget, *(f"{power:.2f}" for power in np.mean(powers, 0)))


def reviews(run):
    """Print the power to tell five-star reviews from others by their words, on pools of 2,000 reviews."""
    budget = 50
    texts, labels = food_reviews()
    features = lets.text_features(texts, device="cpu")

    def draw(rng):
        rows = rng.permutation(len(labels))[:2000]
        return features[rows], labels[rows]

    design = lets.Adaptive(budget, permutations=199)
    estimate = lets.estimate_power(draw, design, trials=100, seed=run.seed, device="cpu")
    header("Labels", "Random rows", "`Adaptive`")
    line(budget, f"{ridge_power(draw, budget):.2f}", f"{estimate.power:.2f}")
