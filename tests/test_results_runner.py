"""`make results` covers the manual, resumes, and goes on without a download. Its simulations do not run here."""

import re
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from urllib.error import URLError

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("results")


@pytest.fixture
def public_data(results, monkeypatch, tmp_path):
    module = import_module("public_data")
    monkeypatch.setattr(module, "FOLDER", tmp_path / "data")
    yield module
    module.cifar10.cache_clear()


def with_parts(results, monkeypatch, **parts):
    """Give the runner one section, "invented", of these parts."""
    monkeypatch.setitem(sys.modules, "invented", SimpleNamespace(**parts))
    monkeypatch.setitem(results.SECTIONS, "invented", [f"invented.{name}" for name in parts])


def test_each_heading_with_figures_is_a_section(results):
    pages = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("results.md", "performance.md"))
    headings = {title.lower().replace("'", "").replace(" ", "-") for title in re.findall(r"^## (.*)", pages, re.M)}
    without_figures = {"the-data", "on-your-device"}
    assert headings - without_figures == {*results.SIMULATIONS, *results.TIMINGS}


def test_each_part_names_a_function(results):
    for parts in results.SECTIONS.values():
        for module, function in (part.split(".") for part in parts):
            assert callable(getattr(import_module(module), function))


def test_a_second_run_repeats_only_the_part_that_was_interrupted(results, monkeypatch, tmp_path, capsys):
    calls = []

    def first(run):
        calls.append("first")
        print("Power 0.81")

    def second(run):
        calls.append("second")
        print("Half a table")
        if calls.count("second") == 1:
            raise KeyboardInterrupt
        print("The other half")

    with_parts(results, monkeypatch, first=first, second=second)
    with pytest.raises(KeyboardInterrupt):
        results.print_sections(["invented"], tmp_path, jobs=1)
    capsys.readouterr()

    assert results.print_sections(["invented"], tmp_path, jobs=1)
    assert calls == ["first", "second", "second"]
    printed = capsys.readouterr().out
    assert "Power 0.81" in printed and printed.count("Half a table") == 1 and "The other half" in printed


def test_a_failed_download_is_reported_and_tried_again(results, public_data, monkeypatch, tmp_path, capsys):
    def offline(folder, download):
        raise URLError("no network")

    def online(folder, download):
        return SimpleNamespace(data=np.zeros((7000, 2, 2, 3), np.uint8), targets=[3] * 7000)

    def photographs(run):
        images, classes = public_data.cifar10()
        print(len(images), "images of class", classes[0])

    with_parts(results, monkeypatch, photographs=photographs, tables=lambda run: print("Power 0.81"))
    monkeypatch.setattr("torchvision.datasets.CIFAR10", offline)
    assert not results.print_sections(["invented"], tmp_path, jobs=1)
    printed = capsys.readouterr().out
    assert "Not run. CIFAR-10 could not be downloaded" in printed and "Power 0.81" in printed

    monkeypatch.setattr("torchvision.datasets.CIFAR10", online)
    assert results.print_sections(["invented"], tmp_path, jobs=1)
    assert "6000 images of class 3" in capsys.readouterr().out


def test_the_labels_for_80_percent_power_are_found_from_either_side(results):
    labels_for_power = import_module("random_rows").labels_for_power

    def power(budget):
        return 0.8 + 0.1 * np.log(budget / 99.5)

    assert labels_for_power(power, near=20) == labels_for_power(power, near=900) == 100
    assert labels_for_power(power, near=20, most=60) == np.inf
