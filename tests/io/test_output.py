"""Files are written whole or not at all."""

import errno
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import lets_torch as lets
from lets_torch.experiments.reproduce import Outputs
from lets_torch.io.output import whole_file
from lets_torch.io.worksheets import write_worksheet
from lets_torch.report.style import picture

resource = pytest.importorskip("resource")


def write(path, content=b"new"):
    with whole_file(path) as file:
        file.write(content)


def in_child(lines, **options):
    return subprocess.run([sys.executable, "-c", f"from lets_torch.io.output import *\n{lines}"], **options)


@contextmanager
def full_disk(room):
    """The system refuses every byte of a file past `room`."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    return tmp_path / "old"


def test_a_kill_leaves_the_old_file(old):
    lines = f"with whole_file({str(old)!r}) as file: file.write(bytes(99_999)); os.kill(os.getpid(), 9)"
    assert in_child(lines).returncode == -9 and old.read_bytes() == b"old"


def test_a_full_disk_leaves_the_old_file_and_no_draft(old, tmp_path):
    for path in (old, tmp_path / "new"):
        with pytest.raises(OSError, match=f"{path.name} could not be written") as caught, full_disk(10):
            write(path, bytes(99))
        assert caught.value.errno == errno.EFBIG
    assert old.read_bytes() == b"old" and list(tmp_path.iterdir()) == [old]


def test_links_and_permissions_stay(old, tmp_path):
    usual = old.stat().st_mode
    old.chmod(0o640)
    for link, target in (("link", "old"), ("dangling", "n" * 255)):
        (tmp_path / link).symlink_to(target)
        write(tmp_path / link)
        assert (tmp_path / link).is_symlink() and (tmp_path / target).read_bytes() == b"new"
    assert (old.stat().st_mode & 0o777, (tmp_path / "dangling").stat().st_mode) == (0o640, usual)


def test_pipes_and_redirected_output_are_written_into(old, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        write(tmp_path / "pipe")
        assert pipe.read() == b"new" and (tmp_path / "pipe").is_fifo()
    lines = "with whole_file('/dev/stdout') as file: file.write(b'new')"
    assert in_child(lines, stdout=subprocess.PIPE).stdout == b"new"
    with old.open("ab") as file:
        in_child(lines, stdout=file)
    assert old.read_bytes() == b"oldnew"


def test_a_sheet_and_a_report_survive_a_full_disk_and_the_end_of_the_study(command, tmp_path):
    study = lets.Study.create("study", np.random.default_rng(0).normal(size=(60, 2)), lets.Adaptive(20, rounds=1))
    sheet, report = tmp_path / "batch.csv", tmp_path / "report.html"
    while len(rows := study.ask()):
        with pytest.raises(OSError), full_disk(12):
            write_worksheet(sheet, rows)
        command("ask study -o batch.csv")
        sheet.write_text(told := "id,label\n" + "".join(f"{row},{row % 2}\n" for row in rows))
        command("tell study batch.csv")
    sheet.write_text(told.replace(",0\n", ",1\n"))
    assert "labels that the study lacks" in command("ask study -o batch.csv", fails=True).err
    sheet.write_text(told)
    for _ in range(2):
        assert "done" in command("ask study -o batch.csv").err and sheet.read_text() == "id,label\n"
    study.report(report)
    page = report.read_bytes()
    with pytest.raises(OSError, match=r"report\.html could not"), full_disk(999):
        study.report(report)
    assert report.read_bytes() == page


def test_a_checkpoint_survives_a_full_disk(tmp_path):
    images, path = np.random.default_rng(0).random((8, 8, 8)), tmp_path / "model.ckpt"
    lets.train_autoencoder(images, code_size=2, epochs=1, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(OSError, match=r"model\.ckpt could not"), full_disk(len(saved) // 2):
        lets.train_autoencoder(images, code_size=2, epochs=2, checkpoint=path, resume=True)
    assert path.read_bytes() == saved and list(tmp_path.iterdir()) == [path]


@pytest.fixture
def finished_study(command):
    study = lets.Study.create("study", np.random.default_rng(0).normal(size=(60, 2)), lets.Adaptive(20, rounds=1))
    while len(rows := study.ask()):
        study.tell(rows, rows % 2)


@pytest.fixture
def images(command):
    Path("images").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (8, 8, 8), np.uint8)):
        Image.fromarray(pixels).save(f"images/{number}.png")


@pytest.mark.parametrize(
    ("line", "name", "inputs"),
    [
        ("ask study", "batch.xlsx", "finished_study"),
        ("scores study", "scores.csv", "finished_study"),
        ("report study", "report.html", "finished_study"),
        ("embed images --epochs 1 --code-size 2", "codes.npz", "images"),
    ],
)
def test_a_commands_output_survives_a_full_disk(line, name, inputs, command, request, tmp_path):
    request.getfixturevalue(inputs)
    command(f"{line} -o {name}")
    saved = (tmp_path / name).read_bytes()
    files = set(tmp_path.iterdir())
    with full_disk(len(saved) // 2):
        assert f"{name} could not be written" in command(f"{line} -o {name}", fails=True).err
    assert (tmp_path / name).read_bytes() == saved and set(tmp_path.iterdir()) == files


@pytest.mark.parametrize("kind", ["table", "figure"])
def test_an_experiments_output_survives_a_full_disk(kind, tmp_path):
    if kind == "table":
        outputs = Outputs(tables={"power": pd.DataFrame(np.eye(9))}, figures={})
    else:
        outputs = Outputs(tables={}, figures={"power": picture(1, 1)})
    outputs.save(tmp_path)
    (path,) = tmp_path.iterdir()
    saved = path.read_bytes()
    with pytest.raises(OSError, match="could not be written"), full_disk(len(saved) // 2):
        outputs.save(tmp_path)
    assert path.read_bytes() == saved and list(tmp_path.iterdir()) == [path]
