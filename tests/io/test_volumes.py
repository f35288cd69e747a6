"""A volume is a bag of its slices, in one order and orientation however it was stored."""

import itertools
import re
import shutil
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pydicom
import pytest
import tifffile
import torch
from PIL import Image

import lets_torch as lets
from lets_torch.io.images.collection import Images
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features
from tests.io.test_pixel_values import item, write_dicom

RNG = np.random.default_rng(0)
# Slices from the feet up, rows from the front, columns from the patient's right: as DICOM stores a plain axial scan.
BODY = RNG.integers(100, 4000, size=(5, 7, 6), dtype=np.uint16)
NIBABEL_FILES = Path(nibabel.__file__).parent / "tests" / "data"
PYDICOM_FILES = Path(pydicom.__file__).parent / "data" / "test_files"
QUICK = {"test": "energy", "permutations": 199, "seed": 0}


def volumes_of(source, **options):
    return list(Images([source], volumes=True, **options).whole_volumes(levels=None))


def mean_of_each(sources):
    """An encoder whose only feature is an image's mean, in its own units."""
    images = Images(sources)
    means = [pixels.mean((0, 2, 3)) for pixels in images.whole_volumes(levels=None)]
    return Features(np.concatenate(means)[:, None], images.ids(), notes=images.notes)


def read(source, given=None, **options):
    return read_features([source], ReadOptions(**options), given=GivenMetadata(**given or {}), encode=mean_of_each)


def write_nifti(path, body=BODY):
    path.parent.mkdir(exist_ok=True, parents=True)
    nibabel.save(nibabel.Nifti1Image(body.T, np.diag([-1, -1, 1, 1])), path)


def write_series(folder, body=BODY, uid="1.2.3", cosines=(1, 0, 0, 0, 1, 0), step=(0, 0, 2.5), **tags):
    """The files' names and numbers say nothing of their order."""
    folder.mkdir(exist_ok=True, parents=True)
    paths = []
    for place, number in enumerate(np.random.default_rng(1).permutation(len(body)).tolist()):
        geometry = {"ImageOrientationPatient": list(cosines), "ImagePositionPatient": [place * each for each in step]}
        paths.append(folder / f"{number}.dcm")
        pixels = np.ascontiguousarray(body[place])
        write_dicom(paths[-1], pixels, SeriesInstanceUID=uid, InstanceNumber=number, **geometry, **tags)
    return paths


# Order and orientation


@pytest.mark.parametrize("thick_axis", [None, 0, 1])
def test_all_48_ways_to_store_a_nifti_file_give_the_same_slices(thick_axis, tmp_path):
    spacing = [3 if axis == thick_axis else 1 for axis in range(3)]
    image = nibabel.Nifti1Image(BODY.T, np.diag([-spacing[0], -spacing[1], spacing[2], 1]))
    ways = itertools.product(itertools.permutations(range(3)), itertools.product([1, -1], repeat=3))
    for number, way in enumerate(ways):
        nibabel.save(image.as_reoriented(np.array(way).T), tmp_path / f"{number}.nii.gz")
    # Sagittal and coronal slices have the head at the top.
    expected = {None: BODY, 0: BODY[::-1].transpose(2, 0, 1), 1: BODY[::-1].transpose(1, 0, 2)}[thick_axis]
    np.testing.assert_array_equal(volumes_of(tmp_path), [expected[None]] * 48)


SERIES = {
    "plain": (BODY, (1, 0, 0, 0, 1, 0), (0, 0, 2.5)),
    "from the head down": (BODY[::-1], (1, 0, 0, 0, 1, 0), (0, 0, -2.5)),
    "prone": (BODY[:, ::-1, ::-1], (-1, 0, 0, 0, -1, 0), (0, 0, 2.5)),
    "mirrored": (BODY[:, :, ::-1], (-1, 0, 0, 0, 1, 0), (0, 0, 2.5)),
    "transposed": (BODY.transpose(0, 2, 1), (0, 1, 0, 1, 0, 0), (0, 0, 2.5)),
    "tilted": (BODY, (1, 0, 0, 0, 0.96, -0.28), (0, 0, 2.5)),
}


@pytest.mark.parametrize("kind", SERIES)
def test_a_series_and_an_enhanced_file_are_ordered_by_position(kind, tmp_path):
    body, cosines, step = SERIES[kind]
    write_series(tmp_path, body, cosines=cosines, step=step)
    order = [3, 0, 4, 1, 2]
    frames = []
    for place in order:
        frames += item(PlanePositionSequence=item(ImagePositionPatient=[place * each for each in step]))
    shared = item(PlaneOrientationSequence=item(ImageOrientationPatient=list(cosines)))
    groups = {"PerFrameFunctionalGroupsSequence": frames, "SharedFunctionalGroupsSequence": shared}
    write_dicom(tmp_path / "enhanced.dcm", np.ascontiguousarray(body[order]), **groups)
    np.testing.assert_array_equal(volumes_of(tmp_path), [BODY[None]] * 2)


def test_stacks_of_every_kind_give_all_their_slices(tmp_path):
    shallow = (BODY // 16).astype(np.uint8)
    tifffile.imwrite(tmp_path / "imagej.tif", shallow, imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(tmp_path / "plain.tif", shallow)
    for pixels in shallow:
        tifffile.imwrite(tmp_path / "appended.tif", pixels, append=True)
    first, *others = map(Image.fromarray, shallow)
    for name in ("pillow.tif", "animation.gif", "animation.png"):
        first.save(tmp_path / name, save_all=True, append_images=others)
    np.testing.assert_array_equal(volumes_of(tmp_path), [shallow[None]] * 6)


def test_channels_stay_with_their_slice(tmp_path):
    two = np.stack([BODY, BODY // 2])
    tifffile.imwrite(tmp_path / "stack.tif", two.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    write_nifti(tmp_path / "two.nii", two)
    np.testing.assert_array_equal(volumes_of(tmp_path), [two] * 2)
    for source in (two[None], torch.tensor(two[None].astype(int)), np.moveaxis(two, 0, -1)[None], [(two, "label")]):
        np.testing.assert_array_equal(volumes_of(source), [two])


@pytest.mark.parametrize(
    "name",
    ["anatomical.nii", "functional.nii", "example4d.nii.gz", "example_nifti2.nii.gz", "resampled_anat_moved.nii"],
)
def test_voxels_are_nibabels(name, tmp_path):
    shutil.copy(NIBABEL_FILES / name, tmp_path)
    voxels = nibabel.as_closest_canonical(nibabel.load(tmp_path / name)).get_fdata(dtype=np.float32)
    expected = voxels.reshape(*voxels.shape[:3], -1)[::-1, ::-1].T
    (volume,) = volumes_of(tmp_path)
    # Of the twenty times in one file, the first is used.
    expected = expected[: len(volume)]
    assert len(volume) == (2 if name.startswith("example") else 1)
    has_value = ~np.isnan(expected)
    np.testing.assert_allclose(volume[has_value], expected[has_value], 1e-6)


@pytest.mark.parametrize("name", ["rtdose.dcm", "SC_rgb_rle_2frame.dcm", "examples_ybr_color.dcm", "CT_small.dcm"])
def test_frames_are_pydicoms(name, tmp_path):
    shutil.copy(PYDICOM_FILES / name, tmp_path)
    scan = pydicom.dcmread(tmp_path / name)
    values = pydicom.pixels.apply_modality_lut(scan.pixel_array, scan)
    expected = np.moveaxis(values.reshape(-1, scan.Rows, scan.Columns, scan.SamplesPerPixel), -1, 0)
    np.testing.assert_array_equal(volumes_of(tmp_path), [expected])


def test_a_series_is_pydicoms():
    folder = PYDICOM_FILES / "dicomdirtests" / "98892001" / "CT5N"
    scans = sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda scan: float(scan.ImagePositionPatient[2]))
    expected = [pydicom.pixels.apply_modality_lut(scan.pixel_array, scan) for scan in scans]
    np.testing.assert_array_equal(volumes_of(folder), [[expected]])


# Rows and subjects


def test_each_slice_is_a_row_of_its_volume_unless_subjects_are_named(tmp_path):
    for number in range(3):
        write_nifti(tmp_path / f"{number}.nii.gz", BODY[: 5 - number])
    means = BODY.mean((1, 2))
    features = read(tmp_path)
    assert features.ids[4:6] == ["0.nii.gz#4", "1.nii.gz#0"]
    np.testing.assert_allclose(features.values[:, 0], [*means, *means[:4], *means[:3]])
    assert features.metadata.subjects.tolist() == features.kept.tolist() == [0] * 5 + [1] * 4 + [2] * 3

    (tmp_path / "list.csv").write_text("scan,patient,site\n2.nii.gz,p,x\n,q,x\n0.nii.gz,p,y\n")
    features = read(tmp_path / "list.csv", {"subjects": "patient", "strata": "site"}, missing="drop-rows")
    np.testing.assert_allclose(features.values[:, 0], [*means[:3], *means])
    assert not features.metadata.subjects.any() and features.metadata.strata.tolist() == [0] * 3 + [1] * 5
    assert features.kept.tolist() == [0] * 3 + [2] * 5


def test_a_manifest_may_list_a_folder_for_each_volume(tmp_path):
    write_series(tmp_path / "a", PatientID="p")
    (tmp_path / "b").mkdir()
    for number, pixels in zip([2, 9, 10, 11, 100], BODY, strict=True):
        Image.fromarray(pixels).save(tmp_path / "b" / f"slice{number}.png")
    frame = pd.DataFrame({"series": [str(tmp_path / "a"), str(tmp_path / "b")]})
    features = read(frame, volumes=True, image_column="series")
    np.testing.assert_allclose(features.values[:, 0], np.tile(BODY.mean((1, 2)), 2))
    assert features.metadata.subjects.tolist() == [0] * 5 + [1] * 5
    with pytest.raises(ValueError, match="is a folder, which volumes=True reads"):
        read(frame, image_column="series")


def test_the_oracle_is_asked_for_volumes_and_a_difference_in_the_middle_is_found():
    volumes = RNG.integers(100, size=(40, 1, 5, 8, 8), dtype=np.uint8)
    labels = np.arange(40) % 2
    volumes[labels == 1, :, 2] += 100
    result = lets.label_efficient_test(volumes, labels.__getitem__, lets.Adaptive(24, rounds=1), volumes=True, seed=0)
    assert result.reject and len(set(result.queried.tolist())) == len(result.queried) and len(result.scores) == 40


def test_arrays_of_volumes_are_tested_as_their_slices_with_subjects():
    volumes = RNG.integers(100, size=(8, 3, 8, 8), dtype=np.uint8)
    slices = list(volumes.reshape(24, 8, 8))
    groups = [torch.utils.data.StackDataset(part) for part in (slices[:12], slices[12:])]
    expected = lets.two_sample_test(*groups, subjects=np.arange(24) // 3, **QUICK)
    result = lets.two_sample_test(volumes[:4], volumes[4:], volumes=True, **QUICK)
    assert (result.statistic, result.pvalue) == (expected.statistic, expected.pvalue)


def test_a_study_keeps_earlier_labels_of_volumes_and_reports_the_slices_that_it_asked_for(tmp_path):
    for number in range(20):
        write_nifti(tmp_path / "scans" / f"{number}.nii", RNG.integers(4000, size=(3, 8, 8), dtype=np.uint16))
    earlier = {"0.nii": 0, "1.nii": 1}
    study = lets.Study.create(tmp_path / "study", tmp_path / "scans", lets.Adaptive(12, rounds=1), earlier=earlier)
    while len(asked := study.ask()):
        study.tell(asked, np.arange(len(asked)) % 2)
    labelled = study.labels()["id"].tolist()
    assert not {name.partition("#")[0] for name in labelled} & set(earlier)
    study.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text()
    assert set(re.findall(r"<td>(\d+\.nii#\d)", report)) == set(labelled) and "are not used" not in report
    assert set(re.findall(r"the subject of (\d+\.nii#\d)", report)) <= set(labelled)
    assert set(re.findall(r"(\d+\.nii)#\d", report)) == {name.partition("#")[0] for name in labelled}


def test_slices_that_the_features_command_wrote_keep_their_volume(tmp_path):
    ids = [f"{row // 3}.nii.gz#{row % 3}" for row in range(12)]
    np.savez(tmp_path / "features.npz", features=RNG.normal(size=(12, 2)), ids=ids)
    assert read(tmp_path / "features.npz").metadata.subjects.tolist() == (np.arange(12) // 3).tolist()


# What was read before keeps its meaning


def test_without_the_option_old_inputs_keep_their_meaning_and_name_it(tmp_path):
    write_series(tmp_path / "series")
    with pytest.warns(UserWarning, match="5 DICOM files belong to 1 series.*volumes=True"):
        features = read(tmp_path / "series")
    assert len(features.values) == 5 and features.metadata.subjects is None

    (tmp_path / "frames").mkdir()
    write_dicom(tmp_path / "frames" / "scan.dcm", BODY)
    write_nifti(tmp_path / "frames" / "converted.nii")
    with pytest.warns(UserWarning, match="volumes=True") as caught:
        np.testing.assert_allclose(read(tmp_path / "frames").values, [[BODY[0].mean()]])
    assert len(caught) == 2

    with pytest.warns(UserWarning, match="five axes.*volumes=True"):
        assert read(RNG.normal(size=(4, 1, 3, 5, 5))).width == 75

    (tmp_path / "table.csv").write_text("file,thickness\nframes/converted.nii,2.5\nother.nii,3.1\n")
    with pytest.warns(UserWarning, match="volumes in column 'file' were not read.*volumes=True"):
        assert read(tmp_path / "table.csv").names == ["thickness"]


def test_clean_series_draw_no_warning_unless_a_patient_has_two(tmp_path):
    for number in range(3):
        write_series(tmp_path / str(number), uid=f"1.2.{number}", PatientID=f"p{number}")
    with warnings.catch_warnings(action="error"):
        assert read(tmp_path, volumes=True).metadata.subjects.tolist() == [0] * 5 + [1] * 5 + [2] * 5
    write_series(tmp_path / "3", uid="1.2.9", PatientID="p0")
    with pytest.warns(UserWarning, match="4 DICOM images or volumes come from 3 patients"):
        read(tmp_path, volumes=True)
    assert read(tmp_path, {"subjects": "PatientID"}, volumes=True).metadata.subjects[-1] == 0


# Faults


def test_a_missing_or_repeated_slice_is_named(tmp_path):
    paths = write_series(tmp_path)
    paths[2].unlink()
    with pytest.warns(UserWarning, match=f"missing a slice.*after '{paths[1].name}'"):
        assert len(read(tmp_path, volumes=True).values) == 4
    shutil.copy(paths[0], tmp_path / "copy.dcm")
    assert any("several images of one place" in note.text for note in Images([tmp_path], volumes=True).notes)


@pytest.mark.parametrize("fault", ["mixed sizes", "another plane"])
def test_a_series_of_unlike_slices_is_refused_or_left_out(fault, tmp_path):
    write_series(tmp_path / "bad")
    write_series(tmp_path / "good", uid="1.2.4")
    if fault == "mixed sizes":
        write_series(tmp_path / "bad" / "more", BODY[:1, :4])
    else:
        write_series(tmp_path / "bad" / "more", BODY[:1], cosines=(0, 1, 0, 0, 0, -1))
    with pytest.raises(ValueError, match=f"series of 'bad/0.dcm' has .*{fault}.*bad/more/0.dcm"):
        volumes_of(tmp_path)
    np.testing.assert_array_equal(volumes_of(tmp_path, skip_unreadable=True), [BODY[None]])


def test_empty_and_damaged_volumes_are_named(tmp_path):
    with pytest.raises(ValueError, match="Volume 1 is empty"):
        read([BODY, BODY[:0]], volumes=True)
    (tmp_path / "p07").mkdir()
    with pytest.raises(ValueError, match=r"p07' is empty.*holds no image"):
        read(pd.DataFrame({"path": [str(tmp_path / "p07")]}), volumes=True, image_column="path")
    with pytest.raises(ValueError, match=r"A volume must be \(depth, height, width\)"):
        read(BODY, volumes=True)

    write_nifti(tmp_path / "cut.nii")
    write_nifti(tmp_path / "whole.nii")
    (tmp_path / "cut.nii").write_bytes((tmp_path / "cut.nii").read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"Cannot read 'cut\.nii#0'"):
        read(tmp_path)
    np.testing.assert_array_equal(volumes_of(tmp_path, skip_unreadable=True), [BODY[None]])
