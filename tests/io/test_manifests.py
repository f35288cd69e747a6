"""Tables that list images: by their paths, or with their bytes."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from torch import nn

import lets_torch as lets
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features
from lets_torch.vision.model_choice import ImageEncoder, ImageOptions

# In another order than the files' names, which a folder would go by.
ORDER = np.random.default_rng(0).permutation(40)
PIXELS = np.random.default_rng(1).integers(50, size=(40, 16, 16), dtype=np.uint8) + 5 * ORDER[:, None, None].astype(
    "u1"
)
TABLE = pd.DataFrame(
    {
        "path": [f"scans/{number:02}.png" for number in ORDER],
        "patient": [f"P{number // 2}" for number in ORDER],
        "site": np.where(ORDER % 4 < 2, "north", "south"),
    }
)
FLAT = nn.Flatten()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def data(tmp_path, monkeypatch):
    """The folder "data", in the working directory, with the images and their manifest."""
    monkeypatch.chdir(tmp_path)
    Path("data/scans").mkdir(parents=True)
    for path, pixels in zip(TABLE["path"], PIXELS, strict=True):
        Image.fromarray(pixels).save(f"data/{path}")
    return write(TABLE)


def write(table, **options):
    table.to_csv("data/manifest.csv", index=False, **options)
    return Path("data/manifest.csv")


def located():
    return TABLE.assign(path="data/" + TABLE["path"])


def embedded():
    cells = [{"bytes": Path("data", path).read_bytes(), "path": Path(path).name} for path in TABLE["path"]]
    return TABLE.drop(columns="path").assign(image=cells)


def parquet(table):
    table.to_parquet("images.parquet")
    return "images.parquet"


def hugging_face(cells):
    datasets = pytest.importorskip("datasets")
    columns = {"image": list(cells), "patient": list(TABLE["patient"]), "label": ORDER % 2}
    return datasets.Dataset.from_dict(columns).cast_column("image", datasets.Image())


def read(source, skip=False, subjects="patient", **options):
    encode = ImageEncoder(ImageOptions(skip_unreadable=skip), 0, "cpu")
    return read_features([source], ReadOptions(**options), given=GivenMetadata(subjects=subjects), encode=encode)


def assert_rows(features, rows):
    """Each row has its own image and its own patient."""
    np.testing.assert_array_equal(features.thumbnails[:, 0], PIXELS[rows])
    np.testing.assert_array_equal(features.metadata.subjects, pd.factorize(TABLE["patient"][rows])[0])


TABLES = {
    "file": lambda: "data/manifest.csv",
    "written on Windows": lambda: write(TABLE.assign(path=TABLE["path"].str.replace("/", "\\")), sep=";"),
    "absolute paths": lambda: write(TABLE.assign(path=[Path(path).absolute() for path in located()["path"]])),
    "names beside paths": lambda: write(TABLE.assign(file=TABLE["path"].str[6:])),
    "with an age and a label": lambda: write(TABLE.assign(age=ORDER + 30, label=ORDER % 2)),
    "frame": located,
    "frame of Path objects": lambda: located().assign(path=lambda table: table["path"].map(Path)),
    "parquet with bytes": lambda: parquet(embedded()),
    "parquet with bare bytes": lambda: parquet(embedded().assign(image=lambda table: table["image"].str["bytes"])),
    "hugging face with bytes": lambda: hugging_face(embedded()["image"]),
    "hugging face with paths": lambda: hugging_face(located()["path"]),
    "hugging face in torch's format": lambda: hugging_face(embedded()["image"]).with_format("torch"),
}
LISTS = {
    "series": lambda: located()["path"],
    "list": lambda: list(map(Path, located()["path"])),
    "array": lambda: located()["path"].to_numpy(str),
    "file without a header": lambda: write(TABLE[["path"]], header=False),
}


@pytest.mark.parametrize("kind", [*TABLES, *LISTS])
def test_every_kind_of_manifest_gives_its_images_in_its_own_order(kind, data):
    source = (TABLES | LISTS)[kind]()
    np.testing.assert_allclose(lets.embed(source, FLAT), PIXELS.reshape(40, -1) / 255, rtol=1e-6)
    assert_rows(read(source, subjects="patient" if kind in TABLES else TABLE["patient"].to_numpy()), np.arange(40))


def test_a_hugging_face_data_set_keeps_its_selection_and_its_transform(data):
    dataset = hugging_face(embedded()["image"])
    assert_rows(read(dataset.select([9, 3, 30, 4, 5])), [9, 3, 30, 4, 5])
    inverted = dataset.with_transform(lambda rows: {"image": [255 - np.asarray(image) for image in rows["image"]]})
    np.testing.assert_array_equal(read(inverted, subjects=None).thumbnails[:, 0], 255 - PIXELS)
    with pytest.raises(ValueError, match="splits: 'train'"):
        read(dataset.train_test_split(0.5))


def test_the_command_and_the_library_agree(data, command):
    said = command("start study --features data/manifest.csv --subjects patient --strata site --budget 12").err
    assert "lets-torch label study" in said
    asked, roles = [], {"image_column": "path", "subjects": "patient", "strata": "site"}
    lets.label_efficient_test(located(), lambda rows: asked.append(rows) or rows % 2, lets.Adaptive(12), **roles)
    first = TABLE["path"][asked[0]]
    assert lets.Study.open("study").ask().tolist() == first.tolist()
    assert lets.Study.create("other", located(), lets.Adaptive(12), **roles).ask().tolist() == list("data/" + first)
    command("features data/manifest.csv --image-column path")
    assert np.load("features.npz")["ids"].tolist() == TABLE["path"].tolist()
    np.testing.assert_array_equal(np.load("features.npz")["features"], np.load("study/features.npy"))


def test_groups_come_from_a_column_from_two_manifests_or_from_a_manifest_and_a_folder(data, command):
    table = TABLE.assign(shade=np.where(ORDER < 20, "dark", "light")).sort_values("path").drop(columns="patient")
    table[:20].to_csv("data/dark.csv", index=False)
    table[20:].to_csv("data/light.csv", index=False)
    Path("light").mkdir()
    for path in table["path"][20:]:
        shutil.copy(f"data/{path}", "light")
    lines = [f"{write(table)} --group-column shade", "data/dark.csv data/light.csv", "data/dark.csv light"]
    (answer,) = {command(f"compare {line} --test energy --permutations 99").out for line in lines}
    assert "The two groups differ" in answer


def test_a_series_follows_the_images_by_their_paths(data):
    assert_rows(read(data, subjects=TABLE.set_index("path")["patient"].sort_index()), np.arange(40))


def test_other_ids_leave_the_path_on_the_sheet(data):
    features = read(write(TABLE.assign(id=ORDER + 100)))
    assert features.ids[0] == str(ORDER[0] + 100) and features.identifiers["path"][0] == TABLE["path"][0]


def test_numbers_beside_the_images_need_a_decision_and_are_never_mixed_in(data):
    expected = read(data).values
    write(TABLE.assign(area=ORDER * 1.5))
    with pytest.raises(ValueError, match=r"""'area'. Use image_column="path" for the images, or id_column="path" """):
        read(data)
    features = read(data, image_column="path")
    np.testing.assert_array_equal(features.values, expected)
    assert any("not features: 'site', 'area'" in note.text for note in features.notes)
    assert read(data, id_column="path", exclude="site").names == ["area"]
    with pytest.raises(ValueError, match="from the images alone"):
        read(data, image_column="path", columns="area")


def test_a_table_of_features_that_is_named_after_images_stays_one(data):
    table = pd.DataFrame(PIXELS[:, 0] / 7).add_prefix("f").assign(file=TABLE["path"])
    assert read(write(table), subjects=None).values.shape == (40, 16)
    assert read(write(table[["f0", "f1"]].assign(file="gone/" + TABLE["path"])), subjects=None).names == ["f0", "f1"]


def test_rows_without_a_readable_image_are_named_or_left_out_with_their_metadata(data):
    Path("data", TABLE["path"][3]).unlink()
    Path("data", TABLE["path"][8]).write_text("no image")
    write(TABLE.assign(path=TABLE["path"].mask(TABLE.index == 1)))
    with pytest.raises(ValueError, match="line 3: column 'path' has no value"):
        read(data)
    with pytest.raises(ValueError, match=rf"{TABLE['path'][3]}', '{TABLE['path'][8]}.*no file.*--skip-unreadable"):
        read(data, missing="drop-rows")
    features, rows = read(data, skip=True, missing="drop-rows"), np.delete(np.arange(40), [1, 3, 8])
    assert_rows(features, rows)
    assert features.ids == features.image_paths == TABLE["path"][rows].tolist()
    assert features.kept.tolist() == rows.tolist()


@pytest.mark.parametrize(
    ("source", "subjects", "fault"),
    [
        (lambda: TABLE, "patient", "None of the files .* relative to the working directory"),
        (lambda: write(located()), "patient", "None of the files .* relative to the manifest's folder"),
        (lambda: write(TABLE), None, 'not independent. Use subjects="patient"'),
        (lambda: write(TABLE.assign(mask=TABLE["path"])), "patient", "Several columns hold images: 'path', 'mask'"),
        (lambda: write(pd.concat([TABLE, TABLE[:1]])), "patient", "line 42: duplicate id"),
    ],
)
def test_what_is_unclear_is_refused(source, subjects, fault, data):
    with pytest.raises((ValueError, FileNotFoundError), match=fault):
        read(source(), subjects=subjects)


def test_the_page_finds_a_manifests_images_from_anywhere_and_after_a_move(data, monkeypatch):
    from lets_torch.labelling.exhibits import Exhibits

    Image.fromarray(PIXELS[5]).resize((90, 70)).save(Path("data", TABLE["path"][5]))
    path = lets.Study.create("study", write(TABLE.assign(id=range(40))), lets.Adaptive(12), subjects="patient").path
    monkeypatch.chdir("data/scans")
    size = (90).to_bytes(4) + (70).to_bytes(4)
    assert Exhibits(lets.Study.open(path)).image(5)[0][16:24] == size
    moved = (path.parent / "data").rename(path.parent / "moved")
    assert "not found" in Exhibits(lets.Study.open(path)).notes[0]
    assert Exhibits(lets.Study.open(path), moved).image(5)[0][16:24] == size
