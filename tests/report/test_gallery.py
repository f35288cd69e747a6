"""The images in a study's report."""

import base64
import io
import re

import numpy as np
import pandas as pd
from PIL import Image

import lets_torch as lets
from tests.io.test_volumes import write_series

TILE = r'<img src="data:image/\w+;base64,([^"]+)"[^>]*>\s*<figcaption><strong>(.*?)</strong><br><span[^>]*>(.*?)</span>'


def sides_of(study, path):
    study.report(path)
    sections = re.findall(r'<section class="gallery">\s*<h3>(.*?) <span(.*?)</section>', path.read_text(), re.S)
    return {
        title: [(Image.open(io.BytesIO(base64.b64decode(code))), *caption) for code, *caption in re.findall(TILE, body)]
        for title, body in sections
    }


def test_each_image_stands_at_its_end_with_its_own_id_and_label(tmp_path):
    (tmp_path / "scans").mkdir()
    names = [f"scans/{shade}.png" for shade in np.random.default_rng(0).permutation(np.arange(0, 240, 4))]
    shades = {name: int(name[6:-4]) for name in names}
    for name, shade in shades.items():
        Image.new("L", (600, 300), shade).save(tmp_path / name)
    pd.DataFrame({"path": [None, *names], "site": "a"}).to_csv(tmp_path / "manifest.csv", index=False)
    design, options = lets.Adaptive(30, rounds=1), {"classes": ["dark", "<light>"], "missing": "drop-rows"}
    study = lets.Study.create(tmp_path / "study", tmp_path / "manifest.csv", design, **options)
    study.skip(study.ask()[:1])
    while len(ids := study.ask()):
        study.tell(ids, ["<light>" if shades[name] >= 120 else "dark" for name in ids])
    ends = study.result() and study.labels().set_index("id")["end"]
    for size in [(480, 240), (64, 64)]:
        sides = sides_of(study, tmp_path / "report.html")
        assert [(title, len(tiles)) for title, tiles in sides.items()] == [("Ranked high", 8), ("Ranked low", 8)]
        for tiles, end in zip(sides.values(), (1, -1), strict=True):
            for image, label, name in tiles:
                assert image.size == size and abs(image.getpixel((0, 0)) - shades[name]) <= 1 and ends[name] == end
                assert label == ("&lt;light&gt;" if shades[name] >= 120 else "dark")
        # Without the files, the study's own small copies serve.
        for path in (tmp_path / "scans").iterdir():
            path.unlink()


def test_a_pool_that_is_used_up_still_shows_its_ends(tmp_path):
    shades = np.random.default_rng(0).permutation(120)
    thumbnails = np.broadcast_to(shades.astype(np.uint8)[:, None, None, None], (120, 1, 4, 4))
    study = lets.Study.create(tmp_path / "study", shades[:, None] ** 1.5, lets.Adaptive(110), thumbnails=thumbnails)
    while len(ids := study.ask()):
        study.tell(ids, shades[ids] >= 60)
    high, low = ([shades[int(name)] for *_, name in tiles] for tiles in sides_of(study, tmp_path / "a.html").values())
    assert np.median(high) > 90 and np.median(low) < 30


def test_a_subject_is_shown_by_the_tiles_that_scored_highest(tmp_path):
    rng = np.random.default_rng(0)
    subjects = np.arange(80).repeat(8)
    is_ill = np.arange(80) % 2 == 1
    is_odd = is_ill[subjects] & (np.arange(640) % 8 == subjects % 7)
    values = rng.normal(size=(640, 4)) + 12 * is_odd[:, None]
    thumbnails = np.broadcast_to((255 * is_odd).astype(np.uint8)[:, None, None, None], (640, 1, 4, 4))
    design = lets.Adaptive(24, rounds=1)
    study = lets.Study.create(tmp_path / "study", values, design, subjects=subjects, thumbnails=thumbnails)
    while len(ids := study.ask()):
        study.tell(ids, is_ill[subjects[ids]])
    study.report(tmp_path / "report.html")
    high, low = re.findall(r'<section class="gallery">(.*?)</section>', (tmp_path / "report.html").read_text(), re.S)
    for side, has_odd_tile in [(high, True), (low, False)]:
        codes, rows = zip(*re.findall(r'base64,([^"]+)" alt="The image (\d+)"', side), strict=True)
        rows = np.array(rows, int).reshape(3, 4)
        assert (subjects[rows] == subjects[rows[:, :1]]).all()
        assert (is_odd[rows[:, 0]] == has_odd_tile).all()
        shades = [Image.open(io.BytesIO(base64.b64decode(code))).getpixel((0, 0)) for code in codes]
        assert shades == (255 * is_odd[rows.ravel()]).tolist()


def test_a_dicom_header_is_in_the_report_only_if_it_was_named(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(24):
        tags = {"PatientName": f"Doe^{number}", "PatientID": f"MRN{number}", "InstitutionName": f"Ward{number % 2}"}
        body = rng.integers(4000, size=(3, 8, 8), dtype=np.uint16)
        write_series(tmp_path / "scans" / str(number), body, uid=f"1.2.840.77.{number}", **tags)
    design = lets.Adaptive(16, rounds=1)
    study = lets.Study.create(tmp_path / "study", tmp_path / "scans", design, volumes=True, strata="InstitutionName")
    while len(ids := study.ask()):
        study.tell(ids, np.arange(len(ids)) % 2)
    study.report(tmp_path / "report.html")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    assert "InstitutionName=Ward1" in page
    assert page.count("the subject of") == 6
    assert not re.search(r"Doe|MRN|1\.2\.840", page)
