"""The same picture gives the same pixels, whatever its depth, format or source."""

import sys

import numpy as np
import pydicom
import pytest
import tifffile
import torch
from PIL import Image, ImageFile
from scipy.ndimage import gaussian_filter
from torch.utils import data
from torchvision.transforms.functional import to_tensor

import lets_torch as lets
from lets_torch.io.images.collection import Images
from lets_torch.io.images.decoding import decode
from lets_torch.vision.model_choice import ImageEncoder, ImageOptions
from tests.io.test_images import COLOUR, FLAT, folder_of, last, pixels_of

RNG = np.random.default_rng(0)
# Dim, so that stretching one group to its range would show.
DIM = RNG.integers(5, 95, size=(40, 1, 16, 16), dtype=np.uint8)
A, B = DIM[:20], DIM[20:]
TWELVE_BITS = RNG.integers(100, 4000, size=(12, 9), dtype=np.uint16)


def tiffs(folder, images, **options):
    folder.mkdir(exist_ok=True)
    for number, image in enumerate(images):
        tifffile.imwrite(folder / f"{number:02}.tif", image.squeeze(), **options)
    return folder


def dataset(values):
    return data.TensorDataset(torch.as_tensor(values))


COPIES = {
    "16-bit files": lambda path: folder_of(path, B.astype(np.uint16) * 257),
    "16-bit data set": lambda _: dataset(B.astype(np.uint16) * 257),
    "ToTensor": lambda _: dataset(torch.stack([to_tensor(Image.fromarray(image[0])) for image in B])),
    "float files": lambda path: tiffs(path, B / np.float32(255)),
    "8 bits in 16-bit files": lambda path: folder_of(path, B.astype(np.uint16)),
    "floats up to 255": lambda _: dataset(B.astype(np.float32)),
    "int64": lambda _: B.astype(np.int64),
}


@pytest.mark.parametrize("kind", COPIES)
def test_a_copy_of_another_type_has_the_same_pixels(kind, tmp_path):
    np.testing.assert_allclose(pixels_of(folder_of(tmp_path / "a", A), COPIES[kind](tmp_path / "b")), DIM / 255, 1e-6)


def test_depths_in_one_folder_and_the_p_value(tmp_path):
    first, eight, sixteen = (
        folder_of(tmp_path / "a", A),
        folder_of(tmp_path / "b", B),
        COPIES["16-bit files"](tmp_path / "c"),
    )
    results = [lets.two_sample_test(first, y, test="energy", permutations=199, seed=0) for y in (eight, sixteen)]
    assert results[0].pvalue == results[1].pvalue and "divided by 65,535" in results[1].notes[0]
    np.testing.assert_allclose(pixels_of(folder_of(tmp_path / "d", [*A, *B.astype(np.uint16) * 257])), DIM / 255, 1e-6)


@pytest.mark.parametrize("gain", [180, 600])
def test_a_deeper_group_that_is_darker_or_brighter_stays_so(gain):
    np.testing.assert_allclose(pixels_of(A, B.astype(np.uint16) * gain)[20:], B * (gain / 65535), 1e-6)


def test_deep_values_in_the_same_units_share_a_range():
    values = DIM.astype(np.uint16) * 40
    np.testing.assert_array_equal(pixels_of(values[:20], values[20:].astype(float)), pixels_of(values))


@pytest.mark.parametrize(
    ("x", "y"),
    [(A, B.astype(np.uint16) * 16), (A, (B - 50.0) / 25), (A / 95, (B - 50.0) / 25), (A / 255, B * 1.0)],
    ids=["12 bits in 16", "normalised", "normalised against 0 to 1", "floats on two scales"],
)
def test_scales_that_cannot_be_matched_are_refused(x, y):
    for groups in ((x, y), (dataset(x), dataset(y))):
        with pytest.raises(ValueError, match="different scales"):
            lets.two_sample_test(*groups)


@pytest.mark.parametrize("shape", [(20, 16, 16), (20, 256)], ids=str)
def test_arrays_of_two_depths_are_refused_with_the_remedy(shape):
    x, y = A.reshape(shape), B.reshape(shape)
    with pytest.raises(ValueError, match=r"x holds 8-bit values and y holds floats .* Divide x by 255\."):
        lets.two_sample_test(x, torch.tensor(y) / 255)
    same = [lets.two_sample_test(x, other, test="energy", permutations=99, seed=0) for other in (y, y * 1.0)]
    assert same[0].pvalue == same[1].pvalue


@pytest.mark.parametrize(
    ("dtype", "code", "text"),
    [
        (np.float32, np.finfo(np.float32).min, "-3.4028234663852886e+38"),
        (np.float32, np.finfo(np.float32).min, "-3.40282e+38"),
        (np.float64, np.finfo(np.float64).min, "-1.797693e+308"),
        (np.float32, -9999.9, "-9999.9"),
        (np.float32, np.nan, "nan"),
        (np.int16, -9999, "-9999"),
        (np.uint16, 65535, "65535"),
        (np.uint8, 255, "255"),
    ],
)
@pytest.mark.parametrize("bands", [1, 2])
def test_no_data_pixels_have_no_say(dtype, code, text, bands, tmp_path):
    values = (DIM[:bands, 0] + 100 * np.arange(bands)[:, None, None]).astype(dtype)
    expected = values.copy()
    values[:, :6], expected[:, :6] = code, np.median(values[:, 6:], (1, 2), keepdims=True)
    tiffs(tmp_path, [values], extratags=[(42113, "s", 0, text)])
    np.testing.assert_array_equal(decode(tmp_path / "00.tif").pixels, expected)
    assert "without a value" in Images([tmp_path]).notes[0].text


@pytest.mark.parametrize("shape", [(6, 16, 16), (13, 20, 30), (40, 16, 16), (5, 30, 20), (3, 9, 12)], ids=str)
def test_bands_may_come_first_or_last(shape):
    images = np.random.default_rng(0).random((4, *shape), np.float32)
    for source in (images, images.transpose(0, 2, 3, 1), list(images.transpose(0, 2, 3, 1))):
        np.testing.assert_array_equal(pixels_of(source), images)


@pytest.mark.parametrize("count", [2, 3, 20])
def test_pages_with_a_palette_give_the_colours_of_the_first(count, tmp_path):
    first, *others = (Image.fromarray(last(COLOUR[page % 10])).quantize(30) for page in range(count))
    first.save(tmp_path / "pages.tif", save_all=True, append_images=others)
    np.testing.assert_array_equal(last(pixels_of(tmp_path)[0]), first.convert("RGB"))
    assert "first frame" in Images([tmp_path]).notes[0].text


class Batches(data.IterableDataset):
    def __init__(self, images, size, make):
        self.items = [make(images[start : start + size]) for start in range(0, len(images), size)]

    def __iter__(self):
        return iter(self.items)


def pictures(batch):
    return [Image.fromarray(image[0]) for image in batch]


BATCHES = {
    "four axes": (8, torch.tensor),
    "channels last": (8, lambda batch: batch.transpose(0, 2, 3, 1)),
    "grey, the last batch shorter": (16, lambda batch: batch[:, 0]),
    "grey with labels, ending in three": (37, lambda batch: (batch[:, 0], np.zeros(len(batch)))),
    "grey with labels": (8, lambda batch: (torch.tensor(batch[:, 0]), torch.zeros(len(batch)))),
    "grey with a list of labels": (8, lambda batch: (batch[:, 0], [0] * len(batch))),
    "dictionaries": (8, lambda batch: {"image": pictures(batch), "label": [0] * len(batch)}),
    "lists": (13, pictures),
    "no batch, with a mask": (1, lambda batch: [batch[0], 255 - batch[0]]),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_a_stream_of_batches_gives_a_row_for_each_image(kind):
    stream = Batches(DIM, *BATCHES[kind])
    for source in (stream, data.DataLoader(stream, batch_size=None)):
        np.testing.assert_array_equal(pixels_of(source), DIM)


def test_bands_are_told_from_grey_batches_or_else_warned_of():
    bands = DIM.reshape(5, 8, 16, 16)
    for source in (((image, 0) for image in bands), data.DataLoader(Batches(bands, 1, np.squeeze), 2)):
        np.testing.assert_array_equal(pixels_of(source), bands)
    np.testing.assert_array_equal(pixels_of((image, np.eye(3)[0]) for image in COLOUR), COLOUR)
    np.testing.assert_array_equal(pixels_of(iter(bands)), bands)
    with pytest.warns(UserWarning, match=r"one image with 8 channels.*8 grey images.*\(8, 1, 16, 16\)"):
        assert len(lets.image_features(iter(bands))) == 5


def write_dicom(path, values, kind="MONOCHROME2", bits=12, **tags):
    scan = pydicom.Dataset()
    scan.SOPClassUID, scan.SOPInstanceUID = pydicom.uid.SecondaryCaptureImageStorage, "1.2.3"
    scan.set_pixel_data(values, kind, bits)
    scan.update(tags)
    scan.save_as(path, enforce_file_format=True)


def item(**tags):
    made = pydicom.Dataset()
    made.update(tags)
    return [made]


RESCALE = {"RescaleSlope": 0.5, "RescaleIntercept": -1024}
DICOMS = {
    "plain": (TWELVE_BITS, {}, TWELVE_BITS),
    "rescaled": (TWELVE_BITS, RESCALE, TWELVE_BITS / 2 - 1024),
    "rescaled in an enhanced file": (
        TWELVE_BITS,
        {"SharedFunctionalGroupsSequence": item(PixelValueTransformationSequence=item(**RESCALE))},
        TWELVE_BITS / 2 - 1024,
    ),
    "white is least": (4095 - TWELVE_BITS, {"kind": "MONOCHROME1"}, TWELVE_BITS),
    "white is least, rescaled": (4095 - TWELVE_BITS, {"kind": "MONOCHROME1", **RESCALE}, TWELVE_BITS / 2 - 1024),
    "white is least, signed": (2047 - TWELVE_BITS.astype(np.int16), {"kind": "MONOCHROME1"}, TWELVE_BITS - 2048.0),
    "frames": (np.stack([TWELVE_BITS, TWELVE_BITS // 2, TWELVE_BITS // 3]), {}, TWELVE_BITS),
    "padded": (np.array([[0, 7], [9, 4095]], np.uint16), {"PixelPaddingValue": 4095}, [[0, 7], [9, 0]]),
    "colour": (last(COLOUR[0]), {"kind": "RGB", "bits": 8}, COLOUR[0]),
}


@pytest.mark.parametrize("kind", DICOMS)
def test_dicom_values_are_in_the_units_of_their_modality(kind, tmp_path):
    stored, tags, expected = DICOMS[kind]
    write_dicom(tmp_path / "scan", stored, **tags)
    decoded = decode(tmp_path / "scan")
    np.testing.assert_array_equal(decoded.pixels.squeeze(), expected)
    assert decoded.has_more_frames == (kind == "frames")


def test_a_folder_of_dicom_files_of_several_depths_and_any_names(tmp_path, monkeypatch):
    write_dicom(tmp_path / "1.2.840.7", TWELVE_BITS)
    write_dicom(tmp_path / "IM0001", np.rint(TWELVE_BITS / 4095 * 65535).astype(np.uint16), bits=16)
    write_dicom(tmp_path / "a.DCM", 4095 - TWELVE_BITS, "MONOCHROME1")
    (tmp_path / "DICOMDIR").write_bytes(bytes(128) + b"DICM")
    (tmp_path / "list.csv").write_text("scan,age\nIM0001,50\n1.2.840.7,60\n")
    assert Images([tmp_path]).ids() == ["1.2.840.7", "IM0001", "a.DCM"]
    np.testing.assert_allclose(pixels_of(tmp_path)[:, 0], [TWELVE_BITS / 4095] * 3, atol=1e-5)
    assert Images([tmp_path / "list.csv"]).ids() == ["IM0001", "1.2.840.7"]
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dicom\]"'):
        Images([tmp_path], skip_unreadable=True)


@pytest.fixture
def photographs(tmp_path):
    """Four JPEGs of 1,000 x 800, of which the last lies on its side."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(50, 40, 3)), (2, 2, 0))
    picture, exif = Image.fromarray((128 + 200 * noise).astype(np.uint8)).resize((1000, 800)), Image.Exif()
    exif[0x0112] = 6
    for number in range(3):
        picture.save(tmp_path / f"{number}.jpg", quality=90)
    picture.rotate(90, expand=True).save(tmp_path / "3.jpg", quality=90, exif=exif)
    return tmp_path


@pytest.fixture
def decoded_sizes(monkeypatch):
    sizes, prepare = [], ImageFile.ImageFile.load_prepare
    monkeypatch.setattr(
        ImageFile.ImageFile, "load_prepare", lambda image: sizes.append(max(image.size)) or prepare(image)
    )
    return sizes


def test_a_large_jpeg_is_decoded_once_at_the_size_needed(photographs, decoded_sizes):
    with (photographs / "1.jpg").open("ab") as file:
        file.write(bytes(9000))
    ImageEncoder(ImageOptions(), 0, "cpu")([photographs])
    # One look at an eighth of the size shows that the images have colour.
    assert decoded_sizes == [125] + [500] * 4
    expected = np.asarray(Image.open(photographs / "0.jpg").resize((256, 256), Image.Resampling.BILINEAR)) / 255
    rows = lets.embed(photographs, FLAT).reshape(4, 3, 256, 256).transpose(0, 2, 3, 1)
    assert np.abs(rows - expected).mean((1, 2, 3)).max() < 1 / 255


def test_a_png_is_decoded_once_unless_its_header_leaves_its_shape_open(tmp_path, decoded_sizes):
    picture, exif = Image.fromarray(last(COLOUR[0])).resize((20, 10)), Image.Exif()
    for number, mode in enumerate(["L", "RGB", "RGBA", "P", "LA"]):
        picture.convert(mode).save(tmp_path / f"{number}.png")
    assert lets.embed(tmp_path, FLAT).shape == (5, 3 * 10 * 20)
    # One further look shows that the images have colour.
    assert len(decoded_sizes) == 6
    exif[0x0112] = 6
    picture.rotate(90, expand=True).save(tmp_path / "turned.png", exif=exif)
    rows = lets.embed(tmp_path, FLAT)
    assert rows.shape == (6, 3 * 10 * 20) and (rows[-1] == rows[1]).all()


def test_jpegs_and_their_lossless_copies_stay_alike(photographs):
    Image.open(photographs / "0.jpg").save(photographs / "copy.png", compress_level=1)
    rows = lets.embed(photographs, FLAT)
    np.testing.assert_array_equal(rows[0], rows[-1])


def test_a_jpeg_that_was_cut_short_is_found_first_and_grey_ones_are_grey(photographs):
    (photographs / "2.jpg").write_bytes((photographs / "2.jpg").read_bytes()[:9000])
    with pytest.raises(ValueError, match=r"Cannot read '2\.jpg'"):
        Images([photographs])
    for path in photographs.iterdir():
        Image.new("RGB", (20, 20), "grey").save(path)
    assert Images([photographs]).channels == 1
