"""The commands that work on files without a study."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..inputs.options import ReadOptions
from . import options as shared
from .console import progress_bar, say


def compare(
    files: Annotated[list[Path], Argument(help="A file for each group, or one file with --group-column.")],
    *,
    group_column: Annotated[str | None, Option(help="The column that holds the two groups.")] = None,
    test: Annotated[
        str, Option(help="friedman-rafsky, chen-friedman, cross-match, weighted, max-type, energy or mmd.")
    ] = "friedman-rafsky",
    k: Annotated[int, Option("--k", "-k", help="The number of spanning trees.")] = 1,
    pvalue: Annotated[str, Option(help="exact, permutation or asymptotic.")] = "exact",
    permutations: int = 9999,
    metric: Annotated[str, Option(help="euclidean, cosine, manhattan or precomputed.")] = "euclidean",
    alpha: shared.Alpha = 0.05,
    seed: shared.Seed = 0,
    standardize: shared.Standardize = True,
    as_json: shared.Json = False,
    reading: ReadOptions,
    device: shared.Device = None,
) -> None:
    """Test whether two groups differ, when every label is known."""
    import numpy as np

    from ..inputs.reading import two_groups
    from ..models.pool import Pool
    from ..report.words import explanation, headline
    from ..two_sample import two_sample_test
    from .inputs import read_aloud

    if len(files) != (1 if group_column else 2):
        raise ValueError("Give two files, or one file and --group-column.")
    if metric == "precomputed" and group_column:
        raise ValueError("Precomputed distances come as two files: the top and the bottom rows of the matrix.")
    features = read_aloud(files, reading, group_column=group_column)
    groups, names = two_groups(features, group_column) if group_column else (np.asarray(features.groups), files)
    pool = Pool(features.values, seed, standardize=standardize and metric != "precomputed", device=device)
    say(*pool.notes(features.names, features.row_name))
    x, y = (pool.points(np.flatnonzero(groups == group)) for group in (0, 1))
    with progress_bar() as show:
        result = two_sample_test(
            x,
            y,
            test=test,
            k=k,
            pvalue=pvalue,
            permutations=permutations,
            alpha=alpha,
            metric=metric,
            seed=seed,
            progress=partial(show, "Testing"),
        )
    say(f"Groups: {names[0]} ({len(x):,} rows) and {names[1]} ({len(y):,} rows).")
    if as_json:
        shown = ("test", "statistic", "pvalue", "reject", "alpha", "sizes", "method", "reason", "seed")
        print(json.dumps({name: getattr(result, name) for name in shown}))
    else:
        print(f"{headline(result)} {explanation(result)}\n{result.method}; statistic {result.statistic:.6g}.")
