"""Files are written whole or not at all."""

import ast
import errno
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import lets_torch as lets
from lets_torch.io.output import whole_file
from lets_torch.io.worksheets import write_worksheet

resource = pytest.importorskip("resource")
ROOT = Path(__file__).parents[2]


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


SAVERS = {"save", "savez", "savez_compressed", "savetxt", "savefig", "tofile", "imwrite", "imsave"}
SAVERS |= {"to_csv", "to_excel", "to_parquet", "to_json", "to_html"}
OPEN_FILES = {"file", "self.file", "buffer", "content"}
EXEMPT = {
    "log.open('a')",  # A log of trials, whose reader passes over a line that was cut short.
    "records.save(ledger.queries)",
    "outputs.save(folder)",
}


def writes_to_a_path(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    arguments = [
        *call.args,
        *(keyword.value for keyword in call.keywords if keyword.arg not in ("index", "lineterminator")),
    ]
    if name == "open":
        return any(re.fullmatch(r"'[rbt]?[wax+][bt+]*'", ast.unparse(mode)) for mode in arguments)
    if name in SAVERS:
        return bool(arguments) and not OPEN_FILES & set(map(ast.unparse, arguments))
    return name in ("write_text", "write_bytes", "open_memmap", "copyfile")


def test_every_writer_goes_through_whole_file():
    sources = {*ROOT.glob("lets_torch/**/*.py"), ROOT / "train_autoencoder.py"} - {ROOT / "lets_torch/io/output.py"}
    nodes = (node for source in sources for node in ast.walk(ast.parse(source.read_bytes())))
    assert {ast.unparse(node) for node in nodes if isinstance(node, ast.Call) and writes_to_a_path(node)} == EXEMPT
