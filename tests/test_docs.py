"""The examples in the manual run, and say what the text says they do."""

import doctest
import inspect
import io
import re
import runpy
import shlex
from contextlib import redirect_stdout
from os import chdir
from pathlib import Path
from threading import Thread
from unittest.mock import patch

import pandas as pd
import pytest
import torch

import lets_torch as lets
from lets_torch.labelling.server import Server
from tests.labelling.test_labelling import Client

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = sorted({*MANUAL, *ROOT.glob("*.md"), *ROOT.glob("docs/reference/*.md")})
MOST_WORDS = 24_000
# No loop in the manual makes this many trips to the lab.
MOST_TRIPS = 20


def blocks(page):
    """Return the language and the content of each fenced block on a page."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)


def follow(page, command):
    """Run a page's Python and shell blocks in order, and return the names that its Python defined.

    A `text` block shows what the shell block before it printed.
    """
    names = {}
    printed = ""
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            printed = run_shell(code, command)
        elif language == "text":
            check_excerpt(code, printed)
    return names


def check_excerpt(shown, printed):
    """Check that each shown line begins a printed line, in order. Three dots stand for lines that were left out."""
    remaining = iter(printed.splitlines())
    for line in shown.splitlines():
        assert line == "..." or any(found.startswith(line) for found in remaining), f"{line!r} is not in:\n{printed}"


def run_shell(code, command):
    """Run a shell block in this process, which saves importing PyTorch for each line, and return what it printed."""
    printed = ""
    code = code.replace("\\\n", "")
    for condition, body, line in re.findall(r"^while ([^\n]*); do\n(.*?)^done$|^([^\n]+)", code, re.M | re.S):
        printed += run_loop(condition, body, command) if condition else run_line(line, command)
    return printed


def run_loop(condition, body, command):
    """Run `body` until a script in `condition` exits because the sheet is empty."""
    printed = ""
    for _ in range(MOST_TRIPS):
        try:
            for line in condition.split("&&"):
                printed += run_line(line, command)
        except SystemExit as stop:
            assert "The sheet is empty" in stop.code
            return printed
        printed += run_shell(body, command)
    pytest.fail(f"This loop does not end: while {condition}")


def run_line(line, command):
    """Run one command and return what it printed. Other programs, such as make and pip, are passed over."""
    program, *arguments = shlex.split(line, comments=True) or [""]
    if program == "lets-torch":
        output = command(shlex.join(arguments))
        return output.out + output.err
    if program == "python":
        with patch("sys.argv", arguments):
            runpy.run_path(arguments[0])
    elif program == "cd":
        chdir(*arguments)
    return ""


@pytest.fixture
def reader_labels_digits(monkeypatch):
    """While `lets-torch label digits` serves its page, send it what the README's keys would, up to the verdict."""
    serve = Server.serve

    def press_keys(page):
        answers = pd.read_csv("practice/answers.csv", index_col="id")["label"]
        study = lets.Study.open("digits")
        state = page.get()
        while state["stage"] != "verdict":
            if state["stage"] == "label":
                image = study.labels()["id"][state["position"]]
                key = {"four": "1", "nine": "2"}[answers[image]]
                [choice] = [choice for choice in state["classes"] if choice["key"] == key]
                state = page.do("choose", value=choice["value"])
            else:
                state = page.do("confirm")

    def serve_until_the_verdict(server):
        thread = Thread(target=serve, args=[server])
        thread.start()
        try:
            press_keys(Client(server))
        finally:
            server.stop()
            thread.join()

    monkeypatch.setattr(Server, "serve", serve_until_the_verdict)
    monkeypatch.setattr("lets_torch.labelling.server._USUAL_PORT", 0)
    monkeypatch.setattr("webbrowser.open", lambda url: True)


def test_the_readmes_python():
    code = "".join(code for language, code in blocks("README.md") if language == "python")
    names = {}
    with torch.random.fork_rng([]), redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    assert printed.getvalue().splitlines() == re.findall(r"^print\(.*\)  # (.*)", code, re.M)
    assert len(names["rows"].unique()) == 100


@pytest.mark.usefixtures("reader_labels_digits")
def test_the_readmes_study(command):
    printed = "".join(run_shell(code, command) for language, code in blocks("README.md") if language == "sh")
    labels = lets.Study.open("digits").labels().set_index("id")["label"]
    answers = pd.read_csv("practice/answers.csv", index_col="id")["label"]
    assert "at most 30 labels from 400 rows" in printed
    assert labels.tolist() == answers[labels.index].tolist()
    assert "The two groups differ." in Path("report.html").read_text(encoding="utf-8")


def test_the_tutorial(command):
    follow("docs/studies.md", command)
    [table] = [code for language, code in blocks("docs/studies.md") if language == "none"]
    assert Path("patients.csv").read_text().startswith(table)
    assert "The two groups differ." in Path("clinic.html").read_text(encoding="utf-8")
    assert lets.Study.open("clinic").labels().groupby("batch").size().tolist() == [58, 59]
    refusal = command("start refused --features visits.csv --budget 80", fails=True).err
    assert "--subjects patient --strata site" in refusal


def test_the_reference(command):
    assert follow("docs/reference.md", command)["result"].reject


def test_the_papers_pieces(command):
    with torch.random.fork_rng([]):
        names = follow("docs/paper.md", command)
    assert names["result"].reject
    assert names["groups"][names["second"]].view(2, 25).sum(1).diff() < -15


def test_planning(command):
    follow("docs/planning.md", command)
    assert Path("power.png").exists()


def test_after_the_verdict(command):
    names = follow("docs/after.md", command)
    result = names["result"]
    assert result.upper_bound < 3
    # Each of the two p-values has the error of 9,999 permutations.
    assert abs(names["pvalue"] - result.pvalue) < 4 * (2 * result.pvalue * (1 - result.pvalue) / 9999) ** 0.5
    assert Path("figures/map.pdf").exists()
    assert len(Path("scores.csv").read_text().splitlines()) == 1001


def test_image_inputs(command):
    assert follow("docs/image-inputs.md", command)["study"].ask().tolist() == lets.Study.open("second").ask().tolist()


def test_words(command):
    assert follow("docs/words.md", command)["result"].reject


def test_covariates(command):
    assert follow("docs/covariates.md", command)["result"].reject


@pytest.mark.parametrize("name", lets.__all__)
def test_a_public_name_is_documented_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(lets, name)
    assert f"`{name}`" in (ROOT / "docs" / "reference.md").read_text()
    if inspect.isfunction(public):
        assert all(parameter in public.__doc__ for parameter in inspect.signature(public).parameters)
        assert "Returns\n" in public.__doc__
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, None))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_manual_is_short():
    words = {page.name: len(page.read_text(encoding="utf-8").split()) for page in MANUAL}
    assert sum(words.values()) <= MOST_WORDS, words
