"""Figures of the experiments, drawn from their tidy tables. Bands and bars are 95% intervals."""

from math import ceil

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from .style import COLOURS, FAINT, Picture, picture

_PVALUE_TITLES = {"asymptotic": "the paper's p-value", "exact": "exact p-value"}
_ALPHA = 0.05
_BUDGET_TICKS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
_THEOREM_QUANTITIES = {1: "W / sqrt(n)", 3: "(R - E R) / n"}


def _panels(rows: int, columns: int, width: float = 3.4, height: float = 2.7) -> tuple[Picture, np.ndarray]:
    """Return a figure and its grid of axes, each of which is about `width` by `height` inches."""
    figure = picture(max(width * columns, 6), height * rows + 0.5)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _curves(axes: Axes, table: pd.DataFrame, x: str, y: str, by: str) -> None:
    """Draw a curve for each value of the column `by`, in a band between the columns "low" and "high"."""
    for (name, curve), colour in zip(table.groupby(by, sort=False), COLOURS, strict=False):
        axes.plot(curve[x], curve[y], ".-", color=colour, label=name)
        axes.fill_between(curve[x], curve["low"], curve["high"], color=colour, alpha=0.13, linewidth=0)
    axes.spines[["top", "right"]].set_visible(False)


def _guide(axes: Axes, height: float) -> None:
    axes.axhline(height, color="black", linestyle=":", linewidth=1)


def _with_legend(figure: Picture, axes: Axes) -> Picture:
    """Return the figure, with the legend of these `axes` below it."""
    handles, names = axes.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=int(figure.get_figwidth() // 1.7), frameon=False)
    return figure


def _errors(axes: Axes, table: pd.DataFrame, x: str, title: str) -> None:
    """Draw the Type I error for the problem called "null", and otherwise the Type II error."""
    is_null = (table["problem"] == "null").all()
    if is_null:
        _guide(axes, _ALPHA)
        error = "Type I error"
        top = max(0.2, table["high"].max())
    else:
        table = table.assign(rate=1 - table["rate"], low=1 - table["high"], high=1 - table["low"])
        error = "Type II error"
        top = 1
    _curves(axes, table, x, "rate", "query")
    axes.set(xlabel="labels" if x == "budget" else x, ylabel=error)
    axes.set_ylim(-0.02 * top, 1.02 * top)
    axes.set_title(f"{title} ({table['trials'].min()} trials)", fontsize=9)


def main_figure(table: pd.DataFrame, x: str = "budget") -> Picture:
    """Return Friedman-Rafsky's errors with the first classifier: a column for each problem, a row for each p-value."""
    is_shown = (table["test"] == "friedman-rafsky") & (table["classifier"] == table["classifier"].iloc[0])
    table = table[is_shown]
    figure, grid = _panels(2, table["problem"].nunique(), width=3.8)
    panels = table.groupby(["problem", "pvalue"], sort=False)
    for axes, ((problem, pvalue), panel) in zip(grid.T.flat, panels, strict=True):
        _errors(axes, panel, x, f"{problem}, {_PVALUE_TITLES[pvalue]}")
    return _with_legend(figure, grid[0, 0])


def appendix_figure(table: pd.DataFrame) -> Picture:
    """Return the errors of the paper's p-value: a column for each test, a row for each problem and classifier."""
    panels = table[table["pvalue"] == "asymptotic"].groupby(["problem", "classifier", "test"], sort=False)
    figure, grid = _panels(len(panels) // 3, 3, width=3.8, height=2.2)
    for axes, (names, panel) in zip(grid.flat, panels, strict=True):
        _errors(axes, panel, "budget", ", ".join(names))
    return _with_legend(figure, grid[0, 0])


def validity_figure(table: pd.DataFrame) -> Picture:
    """Return rates of rejection: a row for each problem, and a column for each kind of p-value."""
    tests = list(table["test"].unique())
    colours = dict(zip(table["query"].unique(), COLOURS, strict=False))
    markers = dict(zip(table["classifier"].unique(), "os^D", strict=False))
    figure, grid = _panels(table["problem"].nunique(), 3, width=4.4, height=2.6)
    for row, (problem, panels) in zip(grid, table.groupby("problem", sort=False), strict=True):
        is_null = problem.startswith("null")
        for axes, (pvalue, panel) in zip(row, panels.groupby("pvalue", sort=False), strict=True):
            _rates(axes, panel, tests, colours, markers)
            if is_null:
                _guide(axes, _ALPHA)
            axes.set(ylim=(0, 1.03 * panels["high"].max()), xlim=(-0.6, len(tests) - 0.4))
            axes.set_ylabel("Type I error" if is_null else "power")
            axes.set_xticks(range(len(tests)), [test.replace("-", "-\n") for test in tests], fontsize=7)
            axes.set_title(f"{problem}: {pvalue}", fontsize=10)

    # Empty lines give the legend one entry for each colour and for each marker.
    for query, colour in colours.items():
        grid[0, 0].plot([], [], color=colour, label=query)
    for classifier, marker in markers.items():
        grid[0, 0].plot([], [], marker, color="grey", label=classifier)
    return _with_legend(figure, grid[0, 0])


def _rates(axes: Axes, panel: pd.DataFrame, tests: list[str], colours: dict[str, str], markers: dict[str, str]) -> None:
    """Draw each test's rates side by side, in a colour for each query and with a marker for each classifier."""
    for (query, classifier), marks in panel.groupby(["query", "classifier"], sort=False):
        shift = 0.2 * list(colours).index(query) + 0.045 * list(markers).index(classifier) - 0.37
        places = marks["test"].map(tests.index) + shift
        axes.vlines(places, marks["low"], marks["high"], color=colours[query], linewidth=0.5, alpha=0.6)
        axes.plot(places, marks["rate"], markers[classifier], color=colours[query], markersize=2.5)


def power_figure(curves: pd.DataFrame, power: float) -> Picture:
    """Return each method's power against its budget, with a panel for each problem and a line at the `power` wanted."""
    problems = curves.groupby("problem", sort=False)
    columns = min(4, len(problems))
    rows = ceil(len(problems) / columns)
    figure, grid = _panels(rows, columns, width=3.1, height=2.7 if columns > 1 else 3.5)
    for axes, (problem, panel) in zip(grid.flat, problems, strict=False):
        _curves(axes, panel, "budget", "rate", "method")
        _guide(axes, power)
        axes.set(xscale="log", xlabel="labels", ylabel="power", ylim=(0, 1.02), title=problem)
        least = panel["budget"].min()
        most = panel["budget"].max()
        ticks = [tick for tick in _BUDGET_TICKS if least <= tick <= most]
        axes.set_xticks(ticks or [least, most])
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        axes.tick_params(labelsize=8)
    for axes in grid.flat[len(problems) :]:
        axes.set_axis_off()
    return _with_legend(figure, grid[0, 0])


def theory_figure(tables: dict[str, pd.DataFrame]) -> Picture:
    """Return the checks of the paper's theory, from the tables "queries", "theorem-2", "limits" and "training"."""
    figure, grid = _panels(3, 4, width=3.1)
    _queried_rows(grid[0], tables["queries"])
    _optimal_queries(grid[1], tables["theorem-2"])
    grid[1, 3].set_axis_off()
    _limits(grid[2, :2], tables["limits"])
    _training_errors(grid[2, 2:], tables["training"])
    return figure


def _queried_rows(panels: np.ndarray, table: pd.DataFrame) -> None:
    for axes, (query, rows) in zip(panels, table.groupby("query", sort=False), strict=True):
        bought = rows[rows["stage"] == 2]
        axes.scatter(rows["x"], rows["y"], s=3, color=FAINT, linewidths=0)
        axes.scatter(bought["x"], bought["y"], s=6, color=np.array(COLOURS)[bought["label"]], linewidths=0)
        axes.set_title(f"stage two, {query}")


def _optimal_queries(panels: np.ndarray, table: pd.DataFrame) -> None:
    for axes, (prior, rows) in zip(panels, table.groupby("prior"), strict=False):
        axes.vlines(rows["posterior"], 0, rows["closed_form"], color=COLOURS[0], linewidth=2, label="closed form")
        axes.plot(rows["posterior"], rows["linprog"], "x", color=COLOURS[1], markersize=4, label="linprog")
        axes.set(title=f"Theorem 2, u = {prior}", xlabel="posterior", ylabel="mass", ylim=(-0.05, 1))
        axes.legend(fontsize=7, frameon=False)


def _limits(panels: np.ndarray, table: pd.DataFrame) -> None:
    for axes, (theorem, rows) in zip(panels, table.groupby("theorem"), strict=False):
        _curves(axes, rows.assign(kind="simulated"), "rows", "value", "kind")
        axes.plot(rows["rows"], rows["limit"], "--", color=COLOURS[1], label="limit")
        axes.set(title=f"Theorem {theorem}", xscale="log", xlabel="n", ylabel=_THEOREM_QUANTITIES[theorem])
        axes.legend(fontsize=7, frameon=False)


def _training_errors(panels: np.ndarray, table: pd.DataFrame) -> None:
    for axes, (training, rows) in zip(panels, table.groupby("training", sort=False), strict=True):
        _curves(axes, rows, "budget", "value", "query")
        _guide(axes, 0.5)
        axes.set(title=f"{training} training", xlabel="labels", ylabel="error on unlabelled rows", ylim=(0.44, 0.56))
        axes.legend(fontsize=7, frameon=False)
