"""What a paper needs of a report: its flow, its sources, its figures and its table of labels."""

import html
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lets_torch as lets
from lets_torch.inference.betting import log_e_process_with_restarts
from lets_torch.report.methods import SOURCES
from lets_torch.report.pictures import map_figure
from tests.study.test_study import finish

pytestmark = pytest.mark.slow


def tables_in(path):
    """Return each table of a report, as rows of cells."""
    tables = re.findall(r"<table.*?</table>", Path(path).read_text(), re.S)
    rows = [re.findall(r"<tr>(.*?)</tr>", table, re.S) for table in tables]
    return [[re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", html.unescape(row), re.S) for row in table] for table in rows]


def clinic():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"memory": rng.normal(size=400), "dose": rng.normal(70, 8, 400)})
    table["site"] = rng.choice(["North", "South"], 400)
    return table, table["memory"].to_numpy() + rng.normal(size=400)


def test_the_flow_accounts_for_every_row_and_the_label_has_its_name(command):
    table, measurements = clinic()
    table.loc[:2, "dose"] = np.nan
    design = lets.Adaptive(40, batch=20, spares=0.2, outcome="numeric", confirm=20, permutations=199)
    study = lets.Study.create("study", table, design, missing="drop-rows", estimate=30, strata="site")
    study.skip(study.ask()[:2], "clotted")
    study.skip(study.ask()[:1])
    result = finish(study, measurements)
    command("report study --label-name tau --label-unit pg/mL --figures figures")
    tables = tables_in("report.html")
    flow = next(table for table in tables if table[0][0] == "Rows left out in reading")
    asked = len(study.labels(details=True))
    spares = asked - 3 - 40 - 20 - 30
    assert [int(count) for _, count in flow] == [3, 397, asked, 3, 2, 1, asked - 3, 20, spares, 20, 20, 30]
    assert flow[4][0] == "\u201cclotted\u201d"

    beside = next(table for table in tables if table[0][1] == "Pool (n = 397)")
    medians = [float(cell.split()[0]) for cell in next(row for row in beside if row[0] == "dose")[1:]]
    assert medians == pytest.approx([table["dose"].median(), table["dose"][result.queried].median()], abs=0.05)
    page = Path("report.html").read_text()
    assert "whether tau (pg/mL) is related to memory and dose" in page
    assert "rows, in pg/mL, is estimated" in page
    assert "pg/mL in the rows ranked high" in page
    assert SOURCES["Phipson and Smyth, 2010"] in page
    assert SOURCES["Ramdas et al., 2023"] not in page
    for name in ("evidence", "map", "features"):
        assert Path(f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "pg/mL</text>" in Path("figures/map.svg").read_text()


def statistic_of(terms):
    """Return the sum of the terms over its standard deviation under permutation within blocks."""
    blocks = terms[terms["block"] > 0].groupby("block")
    variance = ((blocks.size() - 1) * blocks["weight"].var() * blocks["value"].var()).sum()
    return terms["weight"] @ terms["value"] / variance**0.5


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("binary", {"strata": "site"}),
        ("binary", {"strata": "site", "covariates": "dose"}),
        ("numeric", {"strata": "site"}),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_table_of_labels_gives_the_statistic_again(tmp_path, outcome, options, sign):
    table, measurements = clinic()
    labels = sign * measurements if outcome == "numeric" else np.where(sign * measurements > 0, "yes", "no")
    design = lets.Adaptive(40, rounds=2, spares=0.1, outcome=outcome, permutations=199)
    study = lets.Study.create(tmp_path / "study", table, design, **options)
    study.tell(rows := study.ask(), labels[rows])
    study.skip(study.ask()[:3])
    assert not study.labels(details=True)[["block", "weight", "value"]].any(axis=None)
    result = finish(study, labels)
    assert statistic_of(study.labels(details=True)) == pytest.approx(result.statistic)
    if outcome == "binary" and "covariates" not in options:
        study.report(tmp_path / "report.html")
        printed = pd.DataFrame([row[3:] for row in tables_in(tmp_path / "report.html")[-1][1:] if len(row) == 7])
        terms = pd.read_csv(io.StringIO(printed.to_csv(header=["label", "block", "weight", "value"])))
        assert statistic_of(terms) == pytest.approx(result.statistic, rel=1e-5)
        assert (terms["value"] == (terms["label"] == "yes")).all()


def test_the_table_of_labels_gives_the_pvalue_of_several_groups_again(tmp_path):
    table, measurements = clinic()
    labels = np.digitize(measurements + np.random.default_rng(1).normal(0, 4, 400), [-2, 2])
    study = lets.Study.create(tmp_path / "study", table, lets.Adaptive(40, rounds=2, outcome="groups"), strata="site")
    result = finish(study, labels)
    terms = study.labels(details=True).query("block > 0")
    shuffled = np.tile(terms["label"].to_numpy(int), (9999, 1))
    rng = np.random.default_rng(0)
    for places in terms.groupby("block").indices.values():
        shuffled[:, places] = rng.permuted(shuffled[:, places], axis=1)
    sums = (shuffled == terms["sought"].to_numpy(int)) @ terms["weight"].to_numpy()
    observed = terms["value"] @ terms["weight"]
    assert observed / sums.std() == pytest.approx(result.statistic, rel=0.03)
    assert np.mean(sums >= observed - 1e-9) == pytest.approx(result.pvalue, abs=0.03)


def test_the_table_of_labels_gives_the_bets_again(tmp_path):
    table, measurements = clinic()
    study = lets.Study.create(tmp_path / "study", table, lets.Sequential(60, batch=10), strata="site")
    result = finish(study, measurements > 0)
    terms = study.labels(details=True).query("block > 0")
    gains = (terms["weight"] * terms["value"]).groupby(terms["block"]).sum()
    assert np.exp(-log_e_process_with_restarts(gains.to_numpy()).max()) == pytest.approx(result.pvalue)


def test_far_points_do_not_flatten_the_map():
    background = np.random.default_rng(0).normal(size=(500, 2))
    result = lets.label_efficient_test(background, lambda rows: rows % 2, lets.Adaptive(20, rounds=1))
    background[result.queried[:5]] *= 1000
    (axes,) = map_figure(background, background[result.queried], result).axes
    assert max(np.abs([*axes.get_xlim(), *axes.get_ylim()])) < 5
    assert sum(len(points.get_offsets()) for points in axes.collections) == 520


@pytest.mark.parametrize("source", SOURCES.values())
def test_each_source_is_in_the_bibliography(source):
    bibliography = " ".join((Path(__file__).parents[2] / "docs" / "bibliography.md").read_text().split())
    authors, title, *_ = source.split(". ")
    assert f'{authors}, "{title.rstrip(".")}"' in bibliography
