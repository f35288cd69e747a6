"""The command parses and prints. Whatever it computes, the library can do without it."""

import grimp

from lets_torch.inference.statistics import TESTS

COMPUTING = {"numpy", "scipy", "pandas", "torch", "sklearn", "matplotlib", "sqlite3"}


def test_the_command_imports_nothing_to_compute_with():
    graph = grimp.build_graph("lets_torch", include_external_packages=True, cache_dir=None)
    for module in graph.find_descendants("lets_torch.cli"):
        assert not graph.find_modules_directly_imported_by(module) & COMPUTING, module


def test_the_help_names_every_statistic(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    shown = command("compare --help").out
    assert all(name in shown for name in TESTS)


def test_compare_offers_no_flag_that_only_a_study_can_use(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    for flag in ("irregular", "show"):
        assert f"--{flag} " in command("start --help").out
        assert "No such option" in command(f"compare a.csv b.csv --{flag} keep", fails=True).err
