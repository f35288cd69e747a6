"""Embeddings that users already have: every format gives the same rows, and they join a manifest by id."""

import json
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file

import lets_torch as lets
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features

VALUES = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
TENSOR = torch.tensor(VALUES)
IDS = [f"s{row:02}" for row in range(30)]
ORDER = np.random.default_rng(1).permutation(30)


def read(*sources, given=None, **options):
    return read_features(sources, ReadOptions(**options), given=GivenMetadata(**given or {}))


def write_h5(path, compression=None, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression=compression)


def by_id():
    return {name: row.clone() for name, row in zip(IDS, TENSOR, strict=True)}


POOLS = {
    "named.pt": lambda path: torch.save({"features": TENSOR, "ids": IDS, "labels": torch.zeros(30)}, path),
    "old.pth": lambda path: torch.save({"x": TENSOR, "ids": IDS}, path, _use_new_zipfile_serialization=False),
    "by-id.pt": lambda path: torch.save(by_id(), path),
    "named.safetensors": lambda path: save_file({"embeddings": TENSOR}, path, {"ids": json.dumps(IDS)}),
    "by-id.safetensors": lambda path: save_file(by_id(), path),
    "named.h5": lambda path: write_h5(path, features=VALUES, ids=IDS),
    "packed.hdf5": lambda path: write_h5(path, "gzip", feats=VALUES.astype(">f4"), ids=np.array(IDS, "S")),
    "by-id.h5": lambda path: write_h5(path, **dict(zip(IDS, VALUES, strict=True))),
}
SLIDES = {
    ".pt": lambda path, tiles: torch.save(torch.tensor(tiles, requires_grad=True), path),
    ".safetensors": lambda path, tiles: save_file({"features": torch.tensor(tiles)[None]}, path),
    ".h5": lambda path, tiles: write_h5(path, features=tiles, coords=np.zeros((len(tiles), 2), int)),
    ".npy": np.save,
}


@pytest.mark.parametrize("name", POOLS)
def test_a_file_for_the_pool_is_read_and_joined_by_id(name, tmp_path):
    POOLS[name](tmp_path / name)
    alone = read(tmp_path / name)
    np.testing.assert_array_equal(alone.values, VALUES)
    assert alone.ids == IDS and alone.metadata.subjects is None

    manifest = pd.DataFrame({"id": np.array(IDS)[ORDER], "site": ORDER // 15})
    joined = read(manifest, given={"strata": "site"}, embeddings=tmp_path / name)
    np.testing.assert_array_equal(joined.values, VALUES[ORDER])
    assert joined.ids == manifest["id"].tolist() and (joined.metadata.strata == (ORDER[0] // 15 != ORDER // 15)).all()


@pytest.fixture(params=SLIDES)
def slides(request, tmp_path):
    """Slides of 5, 10 and 15 tiles."""
    (tmp_path / "slides").mkdir()
    for name, tiles in zip("abc", np.split(VALUES, [5, 15]), strict=True):
        SLIDES[request.param](tmp_path / "slides" / f"{name}{request.param}", tiles)
    return tmp_path / "slides"


def test_a_file_for_each_slide_is_a_bag(slides, tmp_path):
    alone = read(slides)
    np.testing.assert_array_equal(alone.values, VALUES)
    assert alone.ids[4:6] == ["a#4", "b#0"] and alone.metadata.subjects.tolist() == [0] * 5 + [1] * 10 + [2] * 15

    (tmp_path / "slides.csv").write_text("slide_id,patient\nc.svs,p\na.svs,p\n")
    joined = read(tmp_path / "slides.csv", given={"subjects": "patient"}, embeddings=slides)
    np.testing.assert_array_equal(joined.values, VALUES[np.r_[15:30, :5]])
    assert not joined.metadata.subjects.any() and joined.kept.tolist() == [0] * 15 + [1] * 5
    assert any("left out: 'b'" in note.text for note in joined.notes)


def test_tiles_with_ids_join_a_manifest_of_tiles_and_keep_their_slide(tmp_path):
    for name, rows in {"a": slice(10), "b": slice(10, 30)}.items():
        write_h5(tmp_path / f"{name}.h5", features=VALUES[rows], ids=IDS[rows])
    joined = read(pd.DataFrame({"id": IDS[::-1]}), embeddings=tmp_path)
    np.testing.assert_array_equal(joined.values, VALUES[::-1])
    assert joined.metadata.subjects.tolist() == [0] * 20 + [1] * 10


def test_a_slides_name_matches_however_its_accents_are_stored(tmp_path):
    torch.save(TENSOR, tmp_path / "Re\u0301my.pt")
    np.testing.assert_array_equal(read(pd.DataFrame({"id": ["R\u00e9my"]}), embeddings=tmp_path).values, VALUES)


def test_two_files_are_two_groups_at_the_coarser_precision(tmp_path):
    torch.save(TENSOR[:15].clone(), tmp_path / "x.pt")
    write_h5(tmp_path / "y.h5", features=VALUES[15:].astype(np.float16))
    options = {"test": "energy", "permutations": 99, "seed": 0}
    expected = lets.two_sample_test(*np.split(VALUES.astype(np.float16), 2), **options)
    assert lets.two_sample_test(tmp_path / "x.pt", tmp_path / "y.h5", **options).statistic == expected.statistic
    torch.save(TENSOR.bfloat16(), tmp_path / "x.pt")
    np.testing.assert_array_equal(read(tmp_path / "x.pt").values, TENSOR.bfloat16().float())


@pytest.mark.parametrize("has_manifest", [False, True])
def test_the_report_shows_the_images_of_joined_embeddings(has_manifest, tmp_path):
    source = tmp_path / "images"
    source.mkdir()
    for row, name in enumerate(IDS):
        Image.new("L", (8, 8), 8 * row).save(source / f"{name}.png")
    if has_manifest:
        source = tmp_path / "manifest.csv"
        pd.DataFrame({"id": IDS, "path": [f"images/{name}.png" for name in IDS]}).to_csv(source, index=False)
    POOLS["named.pt"](tmp_path / "own.pt")
    study = lets.Study.create(tmp_path / "study", source, lets.Adaptive(12, rounds=1), embeddings=tmp_path / "own.pt")
    np.testing.assert_array_equal(np.load(study.path / "features.npy"), VALUES)
    while len(asked := study.ask()):
        study.tell(asked, [int(VALUES[IDS.index(name[:3]), 0] > 0) for name in asked])
    study.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<figcaption") >= 4


def test_an_embedding_without_its_id_or_a_row_without_its_embedding_is_refused(tmp_path):
    path = tmp_path / "own.pt"
    manifest = pd.DataFrame({"id": IDS})
    faults = {
        "have no ids, and a join by position": TENSOR,
        "30 embeddings and 29 ids": {"features": TENSOR, "ids": IDS[1:]},
        "row 0 has a blank id": {"features": TENSOR, "ids": [None, *IDS[1:]]},
        "several embeddings have the id 's01'": {"features": TENSOR, "ids": ["s01", *IDS[1:]]},
        "ids such as 's00', 's01', and the embeddings such as '0', '1'": {"features": TENSOR, "ids": torch.arange(30)},
        "embedding of id 's00' has NaN": {"features": TENSOR * torch.nan, "ids": IDS},
        "never unpickled": {"features": VALUES, "ids": IDS},
        "Call the array of embeddings 'features'": {"a": TENSOR, "b": TENSOR, "ids": IDS},
        "no embedding for 's00'.*drop-rows": {"features": TENSOR[1:], "ids": IDS[1:]},
    }
    for message, content in faults.items():
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            read(manifest, embeddings=path)
    np.testing.assert_array_equal(read(manifest, embeddings=path, missing="drop-rows").values, VALUES[1:])


@pytest.mark.parametrize(("shape", "message"), [((0, 4), r"d\.pt is empty"), ((3, 5), "'a' has 4 and 'd' has 5")])
def test_an_empty_or_unlike_slide_is_named(shape, message, slides):
    torch.save(torch.zeros(shape), slides / "d.pt")
    with pytest.raises(ValueError, match=message):
        read(slides)


@pytest.mark.parametrize("name", ["named.pt", "named.safetensors", "named.h5"])
def test_a_file_that_was_cut_short_is_named(name, tmp_path):
    POOLS[name](tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:300])
    with pytest.raises(ValueError, match=rf"{name} (is damaged|cannot be opened)"):
        read(tmp_path / name)


def test_slides_are_streamed(tmp_path):
    tiles = np.ones((500, 512), np.float32)
    for number in range(40):
        write_h5(tmp_path / f"{number}.h5", features=tiles)
    tracemalloc.start()
    values = read(tmp_path).values
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert values.shape == (20_000, 512) and peak < values.nbytes / 4
