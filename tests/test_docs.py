"""The examples in the manual run, and say what the text says they do."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest
import torch

import lets_torch as lets

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def follow(page, command):
    names = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else []:
            program, _, arguments = line.partition("#")[0].partition(" ")
            if program == "lets-torch":
                command(arguments)
            elif program == "python":
                runpy.run_path(arguments)
    return names


def test_the_readme(command):
    assert follow("README.md", command)["result"].reject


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


def test_the_walk_through(command):
    follow("docs/studies.md", command)
    assert "The two groups differ." in Path("clinic.html").read_text()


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
