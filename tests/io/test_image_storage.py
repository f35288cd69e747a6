"""How images were stored causes no false alarm: it is undone, or a warning names it."""

import io
import warnings
from collections import Counter

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

import lets_torch as lets
from lets_torch.io.images.collection import Images
from lets_torch.io.images.decoding import decode
from lets_torch.io.images.storage import Storage, storage_warnings
from tests.io.test_pixel_values import item, write_dicom

RNG = np.random.default_rng(0)
GREY = RNG.integers(256, size=(24, 16, 16), dtype=np.uint8)
TWELVE_BITS = RNG.integers(100, 4000, size=(12, 9), dtype=np.uint16)
QUICK = {"test": "energy", "permutations": 99, "seed": 0}


def warnings_of(*sources):
    return [note.text for note in Images(sources).notes if note.is_warning]


def saved(folder, images, suffix="png", change=lambda image: image, **options):
    folder.mkdir(parents=True)
    for number, pixels in enumerate(images):
        change(Image.fromarray(pixels)).save(folder / f"{number:02}.{suffix}", **options)
    return folder


OTHERWISE = {
    "size": ({}, {"change": lambda image: image.resize((10, 10))}),
    "depth": ({}, {"change": lambda image: Image.fromarray(np.asarray(image) * np.uint16(257))}),
    "format": ({}, {"suffix": "jpg"}),
    "compression": ({"suffix": "jpg", "quality": 95}, {"suffix": "jpg", "quality": 60}),
}


@pytest.mark.parametrize("fact", OTHERWISE)
def test_a_fact_of_storage_that_goes_with_the_folder_is_named(fact, tmp_path):
    usual, other = OTHERWISE[fact]
    first = saved(tmp_path / "pool" / "a", GREY[:12], **usual)
    second = saved(tmp_path / "pool" / "b", GREY[12:], **other)
    for sources in ([first, second], [tmp_path / "pool"]):
        (warning,) = warnings_of(*sources)
        assert f"{fact} goes with" in warning and "12 of 12" in warning
    assert not warnings_of(first, saved(tmp_path / "twin", GREY[12:], **usual))


def test_sizes_that_go_with_a_manifests_groups_or_with_arrays_are_named(tmp_path):
    paths = [*saved(tmp_path / "a", GREY[:12]).iterdir(), *saved(tmp_path / "b", GREY[12:, :10]).iterdir()]
    frame = pd.DataFrame({"path": map(str, paths)})
    with pytest.warns(UserWarning, match="size goes with.*16 x 16 pixels"):
        lets.two_sample_test(frame[:12], frame[12:], **QUICK)
    assert "size goes with" in warnings_of(GREY[:12], GREY[12:, :10])[0]


def test_crops_of_many_sizes_warn_only_if_one_groups_are_smaller():
    def crops(least):
        return Counter(
            Storage(tuple(size), "8-bit values") for size in RNG.integers(least, least + 60, (80, 2)).tolist()
        )

    assert sum(bool(storage_warnings({"a": crops(40), "b": crops(40)})) for _ in range(200)) == 0
    assert "no larger than" in storage_warnings({"a": crops(40), "b": crops(80)})[0].text


# A profile with the primaries of sRGB and no gamma, so that the right values follow from the formula of sRGB.
LINEAR = imagecodecs.cms_profile(
    "rgb", whitepoint=[0.3127, 0.329, 1], primaries=[0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1], gamma=1.0
)
LIGHT = RNG.uniform(0.1, 1, size=(8, 8, 3))
IN_SRGB = (1.055 * LIGHT ** (1 / 2.4) - 0.055).transpose(2, 0, 1)


@pytest.mark.parametrize(("file_format", "mode"), [("PNG", "RGB"), ("PNG", "RGBA"), ("TIFF", "RGB"), ("WEBP", "RGB")])
def test_a_colour_profile_is_converted_to_srgb(file_format, mode):
    file = io.BytesIO()
    image = Image.fromarray(np.rint(255 * LIGHT).astype(np.uint8)).convert(mode)
    image.save(file, file_format, icc_profile=LINEAR, lossless=True)
    np.testing.assert_allclose(decode(file.getvalue()).pixels, 255 * IN_SRGB, atol=2)


def test_deep_colour_is_converted_with_all_its_bits(tmp_path):
    tifffile.imwrite(tmp_path / "deep.tif", np.rint(65535 * LIGHT).astype(np.uint16), iccprofile=LINEAR)
    np.testing.assert_allclose(decode(tmp_path / "deep.tif").pixels, 65535 * IN_SRGB, atol=60)


@pytest.mark.parametrize("profile", [imagecodecs.cms_profile("srgb"), b"damaged"], ids=["sRGB", "damaged"])
def test_other_profiles_change_nothing(profile):
    file = io.BytesIO()
    pixels = RNG.integers(256, size=(8, 8, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(file, "PNG", icc_profile=profile)
    np.testing.assert_array_equal(decode(file.getvalue()).pixels, pixels.transpose(2, 0, 1))


WINDOW = {"WindowCenter": 2048, "WindowWidth": 4096}
DOUBLING = {"LUTDescriptor": [4096, 0, 16], "LUTData": (2 * np.arange(4096, dtype="<u2")).tobytes()}
INVERTED = {
    "a window": (WINDOW, TWELVE_BITS),
    "several windows": ({"WindowCenter": [2048, 100], "WindowWidth": [4096, 50]}, TWELVE_BITS),
    "a window in an enhanced file": (
        {"SharedFunctionalGroupsSequence": item(FrameVOILUTSequence=item(**WINDOW))},
        TWELVE_BITS,
    ),
    "an intercept": ({"RescaleIntercept": -1000, "WindowCenter": 1048, "WindowWidth": 4096}, TWELVE_BITS - 1000.0),
    "a table": (
        {"ModalityLUTSequence": item(**DOUBLING), "WindowCenter": 4095.5, "WindowWidth": 8191},
        2 * TWELVE_BITS,
    ),
}


@pytest.mark.parametrize("kind", INVERTED)
def test_twelve_bits_in_sixteen_are_inverted_about_the_window(kind, tmp_path):
    tags, expected = INVERTED[kind]
    write_dicom(tmp_path / "scan", 4095 - TWELVE_BITS, "MONOCHROME1", bits=16, **tags)
    np.testing.assert_array_equal(decode(tmp_path / "scan").pixels[0], expected)


@pytest.fixture
def patients(tmp_path):
    """Two folders of twelve patients with two files each."""
    for group in "ab":
        (tmp_path / group).mkdir()
        for number in range(24):
            tags = {
                "PatientID": f"secret-{group}{number // 2}",
                "PatientName": "Secret^Name",
                "InstitutionName": ["north", "south"][number // 12],
                "PatientAge": f"{40 + number // 2:03}Y",
            }
            write_dicom(tmp_path / group / f"{number:02}.dcm", RNG.integers(4000, size=(8, 8), dtype="u2"), **tags)
    return tmp_path / "a", tmp_path / "b"


def test_patients_who_repeat_are_warned_of_and_can_be_named(patients):
    with pytest.warns(
        UserWarning, match='48 DICOM images or volumes come from 24 patients.*subjects="PatientID"'
    ) as caught:
        lets.two_sample_test(*patients, **QUICK)
    assert "secret" not in str(caught[0].message)
    with warnings.catch_warnings(action="error", category=UserWarning):
        named = lets.two_sample_test(*patients, subjects="PatientID", **QUICK)
        by_hand = lets.two_sample_test(*patients, subjects=np.arange(48) // 2, **QUICK)
    assert (named.statistic, named.pvalue) == (by_hand.statistic, by_hand.pvalue)
    with pytest.raises(ValueError, match="Did you mean 'PatientID'"):
        lets.two_sample_test(*patients, subjects="patient_id")
    with pytest.raises(ValueError, match="no value at all in column 'StationName'"):
        lets.two_sample_test(*patients, strata="StationName")


@pytest.mark.parametrize("has_manifest", [False, True])
def test_headers_serve_as_columns_and_go_nowhere_else(has_manifest, patients, tmp_path):
    source = patients[0]
    if has_manifest:
        source = pd.DataFrame({"path": sorted(map(str, source.iterdir()))})
    roles = {"subjects": "PatientID", "strata": "InstitutionName", "hint": "PatientAge"}
    study = lets.Study.create(tmp_path / "study", source, lets.Adaptive(8, rounds=1), **roles)
    np.testing.assert_array_equal(np.load(study.path / "strata.npy"), np.arange(24) // 12)
    np.testing.assert_array_equal(np.load(study.path / "hint.npy")[:, 0], 40 + np.arange(24) // 2)
    assert all(name.endswith(".dcm") for name in study.ask())
    assert not any(b"secret" in file.read_bytes().lower() for file in study.path.iterdir())
