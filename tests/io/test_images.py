"""Images as people have them: files of every kind, folders, data sets and loaders."""

import os
import unicodedata

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from torch import nn
from torch.utils import data

import lets_torch as lets
from lets_torch.io.images import decoding
from lets_torch.io.images.collection import Images
from lets_torch.io.images.files import image_files
from lets_torch.vision.model_choice import ImageEncoder, ImageOptions

RNG = np.random.default_rng(0)
COLOUR = RNG.integers(256, size=(10, 3, 12, 12), dtype=np.uint8)
COLOUR[0, :, 0, :2] = 0, 255
DEEP = RNG.integers(140, 341, size=(40, 1, 16, 16), dtype=np.uint16)
FLAT = nn.Flatten()


def pixels_of(*sources):
    images = Images(sources)
    return images.load(images.natural(64))


def folder_of(path, images):
    path.mkdir(exist_ok=True, parents=True)
    for number, image in enumerate(images):
        (path / f"{number:02}.png").write_bytes(imagecodecs.png_encode(image.transpose(1, 2, 0).copy()))
    return path


def test_images_of_any_size_mode_and_rotation(tmp_path):
    upright = np.zeros((40, 20), np.uint8)
    upright[:20] = 255
    image, exif = Image.fromarray(upright), Image.Exif()
    exif[0x0112] = 6
    (tmp_path / "sub").mkdir()
    image.save(tmp_path / "a.png")
    image.resize((60, 90)).convert("RGBA").save(tmp_path / "sub" / "b.PNG")
    image.convert("P").save(tmp_path / "c.gif")
    image.convert("CMYK").save(tmp_path / "d.tiff")
    image.rotate(90, expand=True).save(tmp_path / "e.jpg", exif=exif)
    Image.fromarray(upright.astype(np.uint16) * 257).save(tmp_path / "f.png")
    image.convert("P").save(tmp_path / "g.tif", compression="tiff_lzw")
    image.convert("1").save(tmp_path / "h.tif", compression="group4")
    tifffile.imwrite(tmp_path / "i.jpg", 65535 - upright.astype(np.uint16) * 257, photometric="miniswhite")
    (tmp_path / "notes.txt").touch()
    images = Images([tmp_path])
    assert images.ids() == ["a.png", "c.gif", "d.tiff", "e.jpg", "f.png", "g.tif", "h.tif", "i.jpg", "sub/b.PNG"]
    assert "notes.txt" in images.notes[0].text
    pixels = pixels_of(tmp_path)
    assert pixels.shape == (9, 1, 40, 40) and pixels[..., :17, :].min() > 0.94 and pixels[..., 23:, :].max() < 0.06


@pytest.mark.parametrize("orientation", range(1, 9))
def test_deep_images_turn_as_ordinary_ones_do(orientation, tmp_path):
    picture, exif = COLOUR[0, 0, :5], Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(picture).save(tmp_path / "8.png", exif=exif)
    Image.fromarray(picture.astype(np.uint16)).save(tmp_path / "16.png", exif=exif)
    tifffile.imwrite(tmp_path / "16.tif", picture.astype(np.uint16), extratags=[(274, "H", 1, orientation)])
    for name in ("16.png", "16.tif"):
        np.testing.assert_array_equal(decoding.decode(tmp_path / name)[0], decoding.decode(tmp_path / "8.png")[0])


def test_unreadable_and_oversized_images_are_named(tmp_path, monkeypatch, capfd, caplog):
    Image.effect_noise((50, 50), 50).save(tmp_path / "good.png")
    tifffile.imwrite(tmp_path / "cut.tif", DEEP[0])
    os.truncate(tmp_path / "cut.tif", 100)
    (tmp_path / "cut.png").write_bytes((tmp_path / "good.png").read_bytes()[:200])
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "gone.png").symlink_to("nowhere.png")
    with pytest.raises(ValueError, match=r"'cut\.png', 'cut\.tif', 'empty\.jpg', 'gone\.png'"):
        Images([tmp_path])
    assert Images([tmp_path], skip_unreadable=True).ids() == ["good.png"]
    assert capfd.readouterr() == ("", "") and not caplog.records
    monkeypatch.setattr("lets_torch.io.images.pixels.MOST_PIXELS", 100)
    with pytest.raises(ValueError, match="more than 100 pixels"):
        Images([tmp_path])


def last(pixels):
    return pixels.transpose(1, 2, 0).copy()


def opaque(pixels):
    return np.concatenate([pixels, np.full_like(pixels[:1], np.iinfo(pixels.dtype).max)])


WRITERS = {
    "png": (3, lambda path, x: path.write_bytes(imagecodecs.png_encode(last(x)))),
    "png with alpha": (3, lambda path, x: path.write_bytes(imagecodecs.png_encode(last(opaque(x))))),
    "grey png with alpha": (1, lambda path, x: path.write_bytes(imagecodecs.png_encode(last(opaque(x))))),
    "ppm": (3, lambda path, x: path.write_bytes(b"P6 12 9 %d\n" % np.iinfo(x.dtype).max + big_endian(last(x)))),
    "rgb": (3, lambda path, x: tifffile.imwrite(path, last(x), photometric="rgb", compression="lzw")),
    "rgb with alpha": (3, lambda path, x: tifffile.imwrite(path, last(opaque(x)), photometric="rgb", byteorder=">")),
    "planes": (3, lambda path, x: tifffile.imwrite(path, x, photometric="rgb", planarconfig="separate", bigtiff=True)),
    "two samples": (
        2,
        lambda path, x: tifffile.imwrite(path, last(x), photometric="minisblack", planarconfig="contig"),
    ),
    "two planes": (2, lambda path, x: tifffile.imwrite(path, x, photometric="minisblack", planarconfig="separate")),
    "two pages": (2, lambda path, x: tifffile.imwrite(path, x)),
    "two bare pages": (2, lambda path, x: tifffile.imwrite(path, x, metadata=None)),
    "two channels last": (2, lambda path, x: tifffile.imwrite(path, last(x))),
    "imagej": (2, lambda path, x: tifffile.imwrite(path, x, imagej=True, metadata={"axes": "CYX"})),
    "ome": (5, lambda path, x: tifffile.imwrite(path, x, ome=True, metadata={"axes": "CYX"})),
    "five samples": (
        5,
        lambda path, x: tifffile.imwrite(path, last(x), photometric="minisblack", planarconfig="contig"),
    ),
}


def big_endian(pixels):
    return pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()


@pytest.mark.parametrize(("dtype", "top"), [(np.uint8, 256), (np.uint16, 200), (np.uint16, 65536)])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_bit_and_channel_of_a_file_is_read(kind, dtype, top, tmp_path):
    channels, write = WRITERS[kind]
    pixels = np.random.default_rng(0).integers(top, size=(channels, 9, 12)).astype(dtype)
    write(tmp_path / "image.tif", pixels)
    decoded = decoding.decode(tmp_path / "image.tif")
    np.testing.assert_array_equal(decoded.pixels, pixels)
    assert not decoded.has_more_frames


def test_the_last_bit_reaches_the_model_and_each_channel_has_its_own_range(tmp_path):
    ramp = np.arange(256, dtype=np.uint16).reshape(16, 16)
    for number in range(2):
        tifffile.imwrite(tmp_path / f"{number}.tif", np.stack([ramp * 200 + number, ramp]))
    rows = lets.embed(tmp_path, FLAT).reshape(2, 2, 16, 16)
    np.testing.assert_allclose(rows[1, 0] - rows[0, 0], 1 / 51_001, rtol=0.01)
    np.testing.assert_allclose(rows[0, 1], ramp / 255, rtol=1e-6)


def test_further_frames_are_noted_and_unlike_channels_refused(tmp_path):
    stack = DEEP[:6, 0].reshape(3, 2, 16, 16)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    np.testing.assert_array_equal(decoding.decode(tmp_path / "a.tif").pixels, stack[0])
    (note,) = Images([tmp_path]).notes
    assert str(note) == "Warning: Only the first frame was used of 'a.tif'. For the whole volume, use volumes=True."
    folder_of(tmp_path, COLOUR[:1])
    with pytest.raises(ValueError, match=r"00\.png has 3 and a\.tif has 2"):
        Images([tmp_path])


@pytest.mark.parametrize("where", [(7, 0, 3, 4), (7, 0, slice(None), 4), ([1, 7, 9], 0, 0, 0)], ids=str)
@pytest.mark.parametrize("as_files", [True, False])
def test_hot_pixels_leave_the_rest_as_it_was(where, as_files, tmp_path, two_threads):
    hot = DEEP.copy()
    hot[where] = 65535
    source = folder_of(tmp_path, hot) if as_files else hot
    expected = DEEP / 340
    expected[where] = 1
    np.testing.assert_allclose(pixels_of(source), expected, rtol=1e-6)
    assert "clipped" in Images([source]).notes[0].text and not Images([DEEP]).notes


@pytest.mark.parametrize("where", [(7,), (7, 0, slice(3), slice(3)), (slice(None), 0, 3, 4)], ids=str)
@pytest.mark.parametrize("wild", [65535, -99999])
def test_wild_patches_stand_out_and_the_rest_keeps_its_contrast(where, wild):
    values, is_outlier = DEEP.astype(np.int32), np.zeros(DEEP.shape, bool)
    values[where], is_outlier[where] = wild, True
    pixels = pixels_of(values)
    assert np.ptp(pixels[~is_outlier]) > 0.2 and len(np.unique(pixels[~is_outlier])) == 201
    assert np.abs(pixels[is_outlier] - np.median(pixels)).min() > 0.5


@pytest.mark.parametrize("shape", [(3, 8, 8), (200, 4, 4), (20, 1, 50), (10, 100, 100)], ids=str)
def test_plain_noise_is_never_clipped(shape):
    assert not Images([np.random.default_rng(0).normal(1000, 30, shape)]).notes


def test_sparse_counts_and_a_high_floor_fill_the_range():
    counts = np.zeros((20, 1, 8, 8), np.uint16)
    counts[3, 0, 2, 2], counts[4, 0, 5, 5] = 900, 300
    np.testing.assert_allclose(pixels_of(counts), counts / 900, rtol=1e-6)
    np.testing.assert_allclose(pixels_of(DEEP + 30_000), (DEEP - 140) / 200, rtol=1e-6)


def test_linked_folders_are_read_once_and_cycles_are_cut(tmp_path):
    root, outside = folder_of(tmp_path / "root" / "own", COLOUR[:1]).parent, folder_of(tmp_path / "outside", COLOUR[:2])
    folder_of(tmp_path / "unrelated", COLOUR[:1])
    links = {"alias": "own", "linked": outside, "twice": outside, "own/loop": "..", "up": "..", "linked/back": root}
    for name, target in links.items():
        (root / name).symlink_to(target)
    images = Images([root])
    assert images.ids() == ["linked/00.png", "linked/01.png", "own/00.png"]
    assert "'alias', 'linked/back', 'own/loop', 'twice', 'up'" in images.notes[0].text
    with pytest.warns(UserWarning, match="not followed"):
        assert len(lets.embed(root, FLAT)) == 3


def test_an_id_leads_to_its_file_however_the_disk_spells_it(tmp_path):
    path = tmp_path / unicodedata.normalize("NFD", "é.png")
    Image.new("L", (2, 2)).save(path)
    assert image_files(tmp_path)[0] == {"é.png": str(path)}


class Secret:
    """A label that notices any use, the stacking of a batch included."""

    def __getattr__(self, name):
        raise AssertionError("a label was read")


class Pairs(data.Dataset):
    def __init__(self, make):
        self.make = make

    def __len__(self):
        return len(COLOUR)

    def __getitem__(self, index):
        return self.make(COLOUR[index])


class Stream(data.IterableDataset):
    """Gives its images only once."""

    def __init__(self):
        self.items = ((image, Secret()) for image in COLOUR)

    def __iter__(self):
        return self.items


TENSORS = Pairs(lambda image: (torch.tensor(image) / 255, Secret()))
PICTURES = Pairs(lambda image: (Image.fromarray(last(image)), Secret()))
SOURCES = {
    "tensors": lambda: TENSORS,
    "pictures": lambda: PICTURES,
    "dictionaries": lambda: Pairs(lambda image: {"label": Secret(), "image": last(image)}),
    "list": lambda: [Image.fromarray(last(image)) for image in COLOUR],
    "nested lists": lambda: (COLOUR / 255).tolist(),
    "lists of channels": lambda: [list(image) for image in COLOUR],
    "channels last": lambda: torch.tensor(COLOUR).permute(0, 2, 3, 1),
    "shuffled": lambda: data.DataLoader(TENSORS, 4, shuffle=True, drop_last=True),
    "workers": lambda: data.DataLoader(Pairs(torch.tensor), 4, shuffle=True, num_workers=1),
    "weighted": lambda: data.DataLoader(TENSORS, 4, sampler=data.WeightedRandomSampler([1] * 10, 5)),
    "own collate": lambda: data.DataLoader(Pairs(lambda x: (255 - x, 0)), 4, collate_fn=inverted),
    "stream": lambda: data.DataLoader(Stream(), 4, drop_last=True),
    "generator": lambda: (image for image in COLOUR),
}


def inverted(items):
    return 255 - torch.tensor(np.stack([image for image, _ in items])), None


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_rows_of_the_array(kind):
    state = torch.get_rng_state()
    np.testing.assert_allclose(lets.embed(SOURCES[kind](), FLAT), COLOUR.reshape(10, -1) / 255, rtol=1e-6)
    assert torch.equal(state, torch.get_rng_state())


def test_a_loader_of_some_images_gives_just_those():
    class Halves(data.Sampler):
        def __iter__(self):
            return iter(torch.randperm(10)[:5].tolist())

    expected = lets.embed(COLOUR[[7, 2, 5]], FLAT)
    for options in ({"sampler": data.SubsetRandomSampler([7, 2, 5])}, {"batch_sampler": [[7, 2], [5]]}):
        np.testing.assert_array_equal(lets.embed(data.DataLoader(PICTURES, **options), FLAT), expected)
    with pytest.raises(ValueError, match="draws 5 of 10"):
        lets.embed(data.DataLoader(PICTURES, sampler=Halves()), FLAT)


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        (data.TensorDataset(torch.ones(5, 7)), r"must be an image.*\(7,\)"),
        (data.TensorDataset(torch.ones(0, 7, 7)), "empty"),
        (Pairs(lambda image: {"scan": image}), "keys 'scan'"),
        (np.where(np.arange(10)[:, None, None, None] == 6, np.nan, COLOUR), "Image 6 has NaN"),
        (np.ones((5, 7)), r"got \(5, 7\)"),
    ],
)
def test_what_holds_no_images_is_refused(source, fault):
    with pytest.raises(ValueError, match=fault):
        lets.embed(source, FLAT)


def test_the_autoencoder_learns_the_same_from_every_source(tmp_path):
    mean, spread = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    normalised, path = (COLOUR / 255 - mean) / spread, tmp_path / "model.ckpt"
    expected = lets.embed(COLOUR, lets.train_autoencoder(COLOUR, epochs=1))
    for source in (SOURCES["shuffled"](), str(folder_of(tmp_path / "images", COLOUR))):
        np.testing.assert_array_equal(lets.embed(source, lets.train_autoencoder(source, epochs=1)), expected)
    model = lets.train_autoencoder(normalised, epochs=1, checkpoint=path)
    np.testing.assert_allclose(pixels_of(normalised), COLOUR / 255, atol=1e-6)
    np.testing.assert_allclose(lets.embed(normalised, model), lets.embed(COLOUR, model), atol=1e-5)
    # The range stays with the model, so a dim image alone is not stretched.
    dim = lets.embed(normalised[:1] / 4, lets.load_autoencoder(path))
    np.testing.assert_allclose(dim, lets.embed(np.concatenate([normalised[:1] / 4, normalised]), model)[:1], atol=1e-6)
    np.testing.assert_allclose(lets.embed(normalised, FLAT), normalised.reshape(10, -1), rtol=1e-6)


def test_groups_are_encoded_together_and_blind(tmp_path):
    images = np.concatenate([DEEP[:5], DEEP[5:12] * 2])
    whole = ImageEncoder(ImageOptions(), 0, "cpu")([folder_of(tmp_path / "all", images)])
    parts = [folder_of(tmp_path / "a", images[:5]), folder_of(tmp_path / "b", images[5:])]
    apart = ImageEncoder(ImageOptions(), 0, "cpu")(parts)
    np.testing.assert_array_equal(apart.values, whole.values)
    assert apart.groups.tolist() == [0] * 5 + [1] * 7 and apart.ids[5] == f"{parts[1]}/00.png"
    assert whole.folder == (tmp_path / "all").resolve() and whole.ids[11] == "11.png"
    np.testing.assert_allclose(whole.thumbnails, images / images.max() * 255, atol=0.501)


def test_batches_suit_the_device_and_shrink_when_it_is_full(on_cpu):
    class Recorder(nn.Module):
        def forward(self, images):
            sizes.append(len(images))
            if len(images) > room:
                raise torch.OutOfMemoryError
            return images.mean((2, 3))

    images = np.broadcast_to(np.arange(30, dtype=np.uint8)[:, None, None], (30, 224, 224))
    for room, expected in [(99, [20, 10]), (6, [20, 5, 5, 5, 5, 5, 5])]:  # noqa: B007
        sizes = []
        np.testing.assert_allclose(lets.embed(images, Recorder())[:, 0], np.arange(30) / 255, rtol=1e-5)
        assert sizes == expected
