"""The classical setting, where every label is known."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from .advice import option_name, setting
from .arrays import numeric
from .devices import Device, resolve_device
from .diagnostics.diagnose import diagnose
from .encoder import Encoder
from .graphs.forests import Running
from .graphs.space import METRICS
from .inference.comparison import Comparison
from .inference.exchangeability import exchangeability_blocks
from .inference.pooled_groups import PooledGroups
from .inference.significance import check_test_options, too_few_permutations
from .inference.stratified import StratifiedComparison
from .io.read_options import ReadOptions
from .notes import Note, raise_warnings, warn
from .options import Progress, check_choice, check_keywords
from .preprocessing.features import Features
from .preprocessing.metadata import GivenMetadata
from .preprocessing.outliers import outlier_warnings
from .preprocessing.pool import Pool
from .preprocessing.views import named_views
from .results import TwoSampleResult, two_sample_result
from .seeds import resolve_seed
from .vision.model_choice import ImageOptions


def two_sample_test(
    x: Any,
    y: Any,
    *,
    subjects: Any = None,
    strata: Any = None,
    pooling: str | None = None,
    test: str = "friedman-rafsky",
    k: int = 1,
    ties: str = "random",
    pvalue: str = "exact",
    permutations: int = 9999,
    alpha: float = 0.05,
    metric: str = "euclidean",
    standardize: bool = False,
    outliers: str = "bound",
    seed: int | None = None,
    device: Device = None,
    max_memory: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
    model: Any = None,
    size: int | None = None,
    precision: str | None = None,
    **reading: Any,
) -> TwoSampleResult:
    """Test whether the rows of `x` and `y` come from one distribution.

    Parameters
    ----------
    x, y : array, tensor, data frame, path, Dataset or DataLoader
        The two groups. The columns of two tables are matched by name, and those of arrays by position. Arrays of
        images are flattened. Folders, data sets and loaders of images are turned into features, as are lists of texts.
    subjects : array-like or str, optional
        The person, animal or slide that each row belongs to, for the rows of `x` and then of `y`, or the name of a
        column. A subject within one group is permuted whole, and the rows of a subject in both groups are permuted
        among themselves. A Series is aligned with the frames' index or the rows' ids, and an array goes by position.
    strata : array-like, str or list of str, optional
        Each row's site, plate or the like, given in the same way as `subjects`. Labels are permuted only within a
        stratum. With several columns, each combination of their values is a stratum.
    pooling : {"mean", "prototypes", "one"}, optional
        Merge the rows that a subject has in a group into one. "mean" takes their mean. "prototypes" adds which kinds of
        row occur among them, and so notices a few unusual ones. "one" takes a random row. By default rows are not
        merged.
    test : str
        "friedman-rafsky", "chen-friedman", "weighted" and "max-type" use spanning trees. "cross-match" uses a matching,
        and "energy" and "mmd" use all pairs of rows. If you cannot say what kind of difference to expect, take "fused",
        which joins kernels of several widths and trees in one exact test. It also tests each view of images, such as
        colour.
    k : int
        The number of spanning trees. "fused" chooses its own.
    ties : {"random", "average"}
        Discrete data has many equally short trees. "random" takes one by the seed. "average" counts edges over all of
        them, so that the statistic depends on no seed, and usually has more power.
    pvalue : {"exact", "permutation", "asymptotic"}
        The first two give (b + 1) / (B + 1), where b of B random rearrangements of the labels are at least as extreme
        as the observed one. Without `subjects` and `strata`, "exact" cross-match uses Rosenbaum's law instead, and
        "asymptotic" is allowed.
    permutations : int
        The number B of random rearrangements.
    alpha : float
        The level at which to reject.
    metric : {"euclidean", "cosine", "manhattan", "precomputed"}
        With "precomputed", `x` and `y` are the top and bottom rows of the square matrix of distances.
    standardize : bool
        Give every column mean 0 and variance 1 over both groups, as `lets-torch compare` does by default.
    outliers : {"bound", "keep"}
        "bound" pulls in values that lie far outside the rest of their column, and warns of them. Several such values in
        one group still count as evidence, but a single typing slip cannot hide a difference. "keep" leaves them as they
        are, which gives the textbook statistic.
    seed : int, optional
        Decides the permutations and the ties. By default a fresh one is drawn, and kept in the result.
    device : str or torch.device, optional
        Where to compute. By default that is the device of a tensor that is passed, or else CUDA if there is one.
    max_memory, backend, progress
        As in `spanning_tree`. They change at most the last digits of energy or MMD on over 2,048 rows.
    model, size, precision : optional
        These choose a pretrained model. It describes a folder, manifest or data set of images as in `image_features`,
        and texts as in `text_features`.
    **reading
        Options for reading tables, named like the command's flags: `missing`, `text_column`, `columns`, `exclude` and
        so on.

    Returns
    -------
    TwoSampleResult
        With `statistic`, `pvalue` and `reject`. Its `notes` say what was assumed, changed or left out, and its
        `views` which views differ.

    Warns
    -----
    UserWarning
        If the p-value cannot reach `alpha`, or if the input could mislead the verdict, as copied rows can.

    Examples
    --------
    >>> import numpy as np
    >>> import lets_torch as lets
    >>> rng = np.random.default_rng(0)
    >>> before = 5 * rng.normal(size=(30, 2))
    >>> after = before + 1 + rng.normal(size=(30, 2))
    >>> lets.two_sample_test(before, after, test="energy", seed=0).reject
    False
    >>> people = np.tile(np.arange(30), 2)
    >>> lets.two_sample_test(before, after, subjects=people, test="energy", seed=0).reject
    True
    """
    check_keywords("two_sample_test", reading, ReadOptions)
    device = resolve_device(device, x, y)
    seed = resolve_seed(seed)
    if metric == "precomputed":
        x = _without_names(x)
        y = _without_names(y)

    given = GivenMetadata(subjects=subjects, strata=strata, pooling=pooling)
    encoder = Encoder(ImageOptions(model=model, size=size, precision=precision), seed, device)
    features = encoder.read([x, y], ReadOptions(**reading), given, is_comparison=True)
    labels = np.asarray(features.groups)
    for label, name in enumerate(["x", "y"]):
        if label not in labels:
            raise ValueError(f"No row of {name} is left once those with missing values are dropped.")

    pool = comparable_pool(features, metric, seed, standardize=standardize, outliers=outliers, device=device)
    pool_notes = checked_pool(features, pool, metric)
    result = compare_groups(
        features,
        pool,
        labels,
        test=test,
        k=k,
        ties=ties,
        pvalue=pvalue,
        permutations=permutations,
        alpha=alpha,
        metric=metric,
        seed=seed,
        running=Running(backend, max_memory, progress),
    )
    notes = [*features.notes, *pool_notes, *result.notes]
    return replace(result, notes=tuple(map(str, notes)))


def _without_names(distances: Any) -> Any:
    """Return rows of a matrix of distances as an array, since its columns go by position. A path stays a path."""
    if isinstance(distances, str | PathLike):
        return distances
    return numeric(distances, "Distances")


def comparable_pool(
    features: Features, metric: str, seed: int, *, standardize: bool, outliers: str, device: Device
) -> Pool:
    """Return both groups as one pool, so that nothing in the preparation of the columns depends on the groups."""
    check_choice("metric", metric, METRICS)
    check_choice(option_name("outliers"), outliers, ("bound", "keep"))
    if metric == "precomputed":
        if features.metadata.pooling:
            raise ValueError(f"{setting('pooling')} needs the rows' features, and precomputed distances have none.")
        return Pool(features.values, seed, standardize=False, device=device, bound_outliers=False)
    return Pool(features.values, seed, standardize=standardize, device=device, bound_outliers=outliers == "bound")


def checked_pool(features: Features, pool: Pool, metric: str) -> list[Note]:
    """Warn of what in the pool could mislead the verdict, and return those notes."""
    if metric == "precomputed":
        return []
    notes = [*outlier_warnings(pool.outliers, pool.rows, features), *diagnose(features)]
    raise_warnings(notes)
    return notes


def compare_groups(
    features: Features,
    pool: Pool,
    labels: np.ndarray,
    *,
    test: str,
    k: int,
    ties: str,
    pvalue: str,
    permutations: int,
    alpha: float,
    metric: str,
    seed: int,
    running: Running,
) -> TwoSampleResult:
    """Return the test behind both the function and the command.

    `labels` (n,) are zeros and ones in any order, and the keywords are as in `two_sample_test`.
    """
    # One table with a column of groups must give what the two groups would give as two tables.
    order = labels.argsort(kind="stable")
    labels = labels[order]
    metadata = features.metadata.of_rows(order)
    pooled = PooledGroups.of(pool, order, labels, metadata, seed) if metadata.pooling else None
    point_labels = pooled.labels if pooled else labels
    check_test_options(test, k, pvalue, permutations, alpha, len(point_labels), ties)

    if pooled:
        blocks = exchangeability_blocks(point_labels, pooled.subjects, pooled.bands, seed)
    else:
        blocks = exchangeability_blocks(labels, metadata.subjects, metadata.strata, seed)
    too_few_arrangements = blocks.too_few(alpha) if blocks else None
    caution = too_few_arrangements or too_few_permutations(permutations, alpha)
    if caution and pvalue != "asymptotic":
        warn(caution)

    notes = []
    has_views = len(features.views) > 1 and metric != "precomputed"
    views = named_views(features.views) if has_views else {}
    if pooled:
        points, views = pooled.points(views, seed)
        points = points.to(pool.exact_device)
        notes.append(pooled.note)
    else:
        is_sorted_already = (np.diff(order) > 0).all()
        # A slice makes no copy of the rows.
        points = pool.bounded_points(slice(None) if is_sorted_already else order)

    arguments = (points, point_labels, seed, k, metric, permutations, ties, running, views)
    comparison: Comparison
    if blocks:
        comparison = StratifiedComparison(*arguments, blocks=blocks)
        notes += blocks.notes
    else:
        comparison = Comparison(*arguments)
    test_result = comparison.test(test, pvalue)
    if too_few_arrangements:
        test_result = replace(test_result, reason=too_few_arrangements)
    return two_sample_result(test_result, labels, alpha=alpha, seed=seed, test=test, notes=tuple(notes))
