"""What words add: power with phrases, how well a score is described, and the cost of text features.

Finished work is kept in --store. SigLIP runs in bfloat16, which on a CPU with AVX-512 is 2.5 times as fast; on eight
images, the cosine with its float32 embedding was above 0.9996.
"""

import argparse
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import torch
from growth import megabytes
from images import VEHICLES, damaged, if_damaged, milliseconds_each, stored, vehicles, version

import lets_torch as lets
from lets_torch.inference.description import describe_scores
from lets_torch.language.word_counts import frequent_words
from lets_torch.planning.trials import Trials, sample_batches

SIGLIP = "google/siglip-base-patch16-224"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
IMAGES = 900
CHUNK = 100

# All phrases were fixed before any result was seen. The first ten go with the classes, in order.
CLASSES = ["an airplane", "a car", "a bird", "a cat", "a deer", "a dog", "a frog", "a horse", "a ship", "a truck"]
KINDS = ["a vehicle", "an animal"]
OTHERS = [
    *["a person", "a house", "a tree", "a flower", "food", "a mountain", "a road", "the sky", "water", "grass"],
    *["furniture", "a toy", "a book", "a computer", "snow", "a city", "a fish", "an insect"],
]
PHRASES = [f"a photo of {thing}" for thing in CLASSES + KINDS + OTHERS]
VEHICLE, ANIMAL = PHRASES[10:12]
OPPOSITES = "a vehicle <-> an animal"
RIGHT_VIEWS = {
    "Blur of 0.8 pixels": "sharpness and noise",
    "Noise of 8 levels": "sharpness and noise",
    "Colour cast of 20 levels": "colour",
}


def siglip_embeddings(images, store):
    """Return a row for each image. Finished chunks are kept, so that an interrupted run resumes."""
    from transformers import AutoModel

    load = cache(lambda: AutoModel.from_pretrained(SIGLIP, dtype=torch.bfloat16))
    folder = store / Path(SIGLIP).name
    folder.mkdir(parents=True, exist_ok=True)
    chunks = []
    for start in range(0, len(images), CHUNK):
        file = folder / f"{start}.npy"
        if not file.exists():
            np.save(folder / "tmp.npy", lets.embed(images[start : start + CHUNK], load(), device="cpu"))
            (folder / "tmp.npy").replace(file)
        chunks.append(np.load(file))
    return np.vstack(chunks)


class Remembered(torch.nn.Module):
    """Gives `image_features` the stored embedding of each image, in place of running the model again."""

    def __init__(self, images, embeddings):
        super().__init__()
        self.rows = {image.tobytes(): row for image, row in zip(images, embeddings, strict=True)}

    def forward(self, batch):
        images = (255 * batch).round().byte().permute(0, 2, 3, 1).numpy()
        return torch.from_numpy(np.stack([self.rows[image.tobytes()] for image in images]))


def with_model(images, embeddings):
    return lets.image_features(images, Remembered(images, embeddings), device="cpu")


def photographs(arguments):
    """Return the pool's features, its classes, and the scores of all phrases."""
    data = stored(arguments.data_dir / "real" / "cifar10.npz")
    images = data["features"][:IMAGES]
    embeddings = siglip_embeddings(images, arguments.store)
    features = arguments.memory.cache(with_model)(images, embeddings)
    scores = arguments.memory.cache(lets.phrase_scores)(embeddings, [*PHRASES, OPPOSITES], SIGLIP)
    return features, data["labels"][:IMAGES], scores


def simulated(features, chances, budget, trials, seed, hint, code):
    keywords = {} if hint is None else {"hint": hint}
    draws = []
    for trial in range(trials):
        labels = np.random.default_rng([seed, trial]).random(len(chances)) < chances
        draws.append(((features, labels.astype(int), keywords), seed * trials + trial))
    found = []
    for samples in sample_batches(draws):
        for result in Trials(samples, seed, "cpu").results(lets.Adaptive(budget)):
            # Only studies without a hint are described, and the final fit has its cost.
            scores = result.scores if result.reject and hint is None else None
            found.append(SimpleNamespace(reject=result.reject, scores=scores))
    return found


def studies(arguments, features, chances, budget, trials, seed, hint=None):
    """Return the verdicts and scores of studies on one pool. A seed gives the same labels whatever the hint."""
    code = version("acquisition", "designs", "models")
    values = None if hint is None else hint.to_numpy()
    return arguments.memory.cache(simulated)(features, chances, budget, trials, arguments.seed + seed, values, code)


def one_class(classes, number):
    return np.where(classes == number, 0.7, 0.15)


def share(outcomes):
    mean = np.mean(outcomes)
    return f"{mean:.3f} ± {np.sqrt(mean * (1 - mean) / len(outcomes)):.3f} of {len(outcomes)}"


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def power(arguments):
    """Each class has a tenth of the trials. Its wrong phrase is that of the class five places on."""
    features, classes, scores = photographs(arguments)

    def rejections(chances, budget, trials, seed, phrases):
        hint = scores[phrases] if phrases else None
        return [result.reject for result in studies(arguments, features, chances, budget, trials, seed, hint)]

    def of_classes(budget, shift):
        found = []
        for number in range(10):
            phrases = [] if shift is None else [PHRASES[(number + shift) % 10]]
            found += rejections(one_class(classes, number), budget, arguments.trials // 10, number, phrases)
        return found

    of_vehicles = partial(rejections, vehicles(classes, None), trials=arguments.trials, seed=10)
    show("Problem", "Labels", "Phrase", "Power")
    for budget in (30, 60):
        show("One class", budget, "none", share(of_classes(budget, None)))
        show("One class", budget, "its own", share(of_classes(budget, 0)))
    for phrases in ([], [VEHICLE], [OPPOSITES]):
        show("Vehicles", 60, phrases or "none", share(of_vehicles(60, phrases=phrases)))
    show("One class", 100, "none", share(of_classes(100, None)))
    show("One class", 100, "a wrong one", share(of_classes(100, 5)))
    for phrases in ([], ["a photo of a book"]):
        show("Vehicles", 100, phrases or "none", share(of_vehicles(100, phrases=phrases)))


def level(arguments):
    features, classes, scores = photographs(arguments)
    chances = np.full(len(classes), 0.3)
    show("Null studies of 30 labels", "Rejections")
    for phrases in ([OPPOSITES], PHRASES):
        results = studies(arguments, features, chances, 30, 2 * arguments.trials, 0, scores[phrases])
        show(f"{len(phrases)} phrases", share([result.reject for result in results]))


def described(results, features, **candidates):
    """Return the description of each study that rejected."""
    describe = partial(describe_scores, image_features=features, views=features.views, **candidates)
    return [describe(result.scores) for result in results if result.reject]


def top_phrases(arguments):
    """The studies get no phrase, so that the score cannot follow one merely because it was a hint."""
    features, classes, scores = photographs(arguments)
    tenth = arguments.trials // 10
    # A kind of vehicle describes that difference too.
    of_vehicles = {VEHICLE, ANIMAL, *(PHRASES[number] for number in VEHICLES)}
    problems = {
        "One class": [(one_class(classes, number), {PHRASES[number]}, tenth, number) for number in range(10)],
        "Vehicles": [(vehicles(classes, None), of_vehicles, arguments.trials, 10)],
    }

    show("Problem, 100 labels", "A right phrase in the top three of 30", "With the views as rivals", "Cautions")
    for name, cases in problems.items():
        among_phrases = []
        among_all = []
        cautions = []
        for chances, right, trials, seed in cases:
            results = studies(arguments, features, chances, 100, trials, seed)
            for description in described(results, features, concepts=scores[PHRASES]):
                frame = description.frame()
                among_phrases.append(bool(right & set(frame.index[frame["kind"] == "concept"][:3])))
                among_all.append(bool(right & set(frame.index[:3])))
                cautions.append(description.acquisition is not None)
        show(name, share(among_phrases), share(among_all), share(cautions))


def top_views(arguments):
    """Pools of 2,000 photographs, as in images.py, without a model. Nothing is damaged in "Vehicles"."""
    pools = 4
    data = stored(arguments.data_dir / "real" / "cifar10.npz")
    show("Problem, 100 labels", "The right view first", "Cautions")
    for name, right in {**RIGHT_VIEWS, "Vehicles": "content"}.items():
        descriptions = []
        for seed in range(pools):
            rng = np.random.default_rng(arguments.seed + seed)
            if name in RIGHT_VIEWS:
                images, is_damaged = damaged(name, arguments.data_dir, rng)
                chances = if_damaged(is_damaged, rng)
            else:
                rows = rng.permutation(len(data["labels"]))[:2000]
                images = data["features"][rows]
                chances = vehicles(data["labels"][rows], rng)
            features = arguments.memory.cache(lets.image_features)(images, seed=seed, device="cpu")
            descriptions += described(
                studies(arguments, features, chances, 100, arguments.trials // pools, seed), features
            )
        is_first = [description.candidates[0].name == right for description in descriptions]
        show(name, share(is_first), share([description.acquisition is not None for description in descriptions]))


def chat_answers(arguments):
    return pd.read_csv(arguments.data_dir / "real" / "chat_answers.csv.gz")


def chat_study(features, labels, seed, code):
    result = lets.label_efficient_test(features, lambda rows: labels[rows], lets.Adaptive(60), seed=seed, device="cpu")
    return SimpleNamespace(reject=result.reject, scores=result.scores)


def chat(arguments):
    """The labels are the real ones, so only the seeds differ.

    Each study prepares its own pool. In a batch that shared one, all would label much the same rows.
    """
    table = chat_answers(arguments)
    labels = table["hallucination"].to_numpy(str)
    words = frequent_words([table["answer"].tolist()])
    study = partial(arguments.memory.cache(chat_study), code=version("acquisition", "designs", "models"))
    show("Features", "Power at 60 labels", "The words that the mean score follows")
    for model in (MINILM, None):
        features = arguments.memory.cache(lets.text_features)(table["answer"].tolist(), model, device="cpu")
        results = [study(features, labels, arguments.seed + trial) for trial in range(arguments.trials // 2)]
        scores = np.mean([result.scores for result in results], 0)
        top = [f"{word.name} {word.correlation:+.2f}" for word in describe_scores(scores, words=words).candidates[:6]]
        show(features.origin, share([result.reject for result in results]), ", ".join(top))


def overhead(arguments):
    """Linux only. CPU time of one thread, with the two sides in turn. The bare pass gets its tokens ready-made."""
    from sentence_transformers import SentenceTransformer

    torch.set_num_threads(1)
    model = SentenceTransformer(MINILM, device="cpu").eval()
    answers = chat_answers(arguments)["answer"]
    texts = sorted(answers[:128], key=len, reverse=True)
    batches = [model.preprocess(texts[start : start + 32]) for start in range(0, len(texts), 32)]
    sides = {
        "forward": torch.inference_mode()(lambda: [model(dict(batch))["sentence_embedding"] for batch in batches]),
        "features": lambda: lets.text_features(texts, model, device="cpu"),
    }
    forward, features = milliseconds_each(sides, len(texts))
    show("Forward pass, a text", "`text_features`", "Ratio")
    show(f"{forward:.3g} ms", f"{features:.3g} ms", f"{features / forward:.2f}")

    show("Short texts", "Model", "Output", "Peak memory above input and output")
    for count, used in ((1000, model), (10_000, model), (20_000, None), (200_000, None)):
        texts = [f"{number} {answers[number % len(answers)][:20]}" for number in range(count)]
        Path("/proc/self/clear_refs").write_text("5")
        before = megabytes("VmRSS")
        output = lets.text_features(texts, used, device="cpu").nbytes / 1e6
        extra = megabytes("VmHWM") - before - output
        show(f"{count:,}", "MiniLM" if used else "none", f"{output:.0f} MB", f"{extra:.0f} MB")


PARTS = {"power": power, "level": level, "phrases": top_phrases, "views": top_views, "chat": chat, "overhead": overhead}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds real/")
    parser.add_argument("--store", type=Path, default=Path("results/trials/words"))
    parser.add_argument("--trials", type=int, default=200, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.memory = joblib.Memory(arguments.store, verbose=0)
    for part in arguments.parts:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
