"""How often the warnings about a pool are raised on the public tables, and how often they catch a planted threat."""

from functools import partial

import numpy as np
from problems import Sites, Visits
from public_tables import held_out_frames, table_of
from scipy.signal import lfilter
from simulating import header, line

from lets_torch.diagnostics.diagnose import diagnose
from lets_torch.preprocessing.features import Features

POOL = 2000
POOLS_A_TABLE = 10


def warnings_about(values):
    """Return the warnings' texts. The columns have no names, so only their values can raise one."""
    return [warning.text for warning in diagnose(Features(values))]


def random_rows(values, rng, size=POOL):
    return values[rng.choice(len(values), size, replace=False)]


def false_warnings(run):
    """Print how many random pools of each table raise a warning, and one such warning."""
    rng = np.random.default_rng(run.seed)
    total = 0
    header("Table", f"Pools with a warning, of {POOLS_A_TABLE}", "Example")
    for name in held_out_frames():
        values, _ = table_of(name)
        found = [warnings_about(random_rows(values, rng)) for _ in range(POOLS_A_TABLE)]
        warned = [texts[0] for texts in found if texts]
        total += len(warned)
        line(name, len(warned), warned[0] if warned else "")
    print(f"\nIn all, {total} of {POOLS_A_TABLE * len(held_out_frames())} pools raised a warning.")


def copied(noise, values, rng):
    """Return a pool of which a fifth of the rows copy others, with `noise` of this many standard deviations."""
    pool = random_rows(values, rng)
    count = POOL // 5
    pool[:count] = pool[-count:] + noise * pool.std(0) * rng.standard_normal(pool[:count].shape, np.float32)
    return rng.permutation(pool)


def with_running_number(values, rng):
    return np.column_stack([rng.permutation(POOL), random_rows(values, rng)])


def with_dates(values, rng):
    """Return a pool with a column of dates, as a spreadsheet counts them."""
    return np.column_stack([rng.integers(45000, 45700, POOL), random_rows(values, rng)])


def with_site(values, rng):
    """Return a pool from four sites, each of which moves every column by about one standard deviation."""
    pool = random_rows(values, rng)
    sites = rng.integers(4, size=POOL)
    shifts = pool.std(0) * rng.normal(size=(4, pool.shape[1]))
    return np.column_stack([sites, pool + shifts[sites]])


def simulated(problem, rng, *, with_column=False, shuffled=False):
    """Return the features of visits or sites, perhaps `with_column` of the subjects' or the sites' numbers."""
    features, _, metadata = problem(rng)
    if with_column:
        features = np.column_stack([*metadata.values(), features])
    return rng.permutation(features) if shuffled else features


def time_series(correlation, rng):
    """Return 300 rows of four columns, in which neighbouring rows have this `correlation`."""
    return lfilter([1], [1, -correlation], rng.normal(size=(300, 4)), axis=0)


# Each threat, with words of the warning that should name it.
IN_PUBLIC_TABLES = {
    "A running number": ("running", with_running_number),
    "Dates": ("date", with_dates),
    "A site that moves every column": ("site", with_site),
    "A fifth of the rows copied": ("duplicate", partial(copied, 0)),
    "The same, with noise of 0.05 SD": ("duplicate", partial(copied, 0.05)),
}
IN_SIMULATED_POOLS = {
    "Sites, with the site's number": ("strata=", partial(simulated, Sites(), with_column=True)),
    "Visits, in order": ("subjects=", partial(simulated, Visits())),
    "Visits, shuffled, with an id": ("subject's id", partial(simulated, Visits(), with_column=True, shuffled=True)),
    "Visits, shuffled, without an id": ("subjects=", partial(simulated, Visits(), shuffled=True)),
    "A correlation of 0.5 between neighbours": ("follow each other", partial(time_series, 0.5)),
    "A correlation of 0.3 between neighbours": ("follow each other", partial(time_series, 0.3)),
}


def catches(run):
    def print_caught(name, words, pools):
        is_caught = [any(words in text for text in warnings_about(pool)) for pool in pools]
        line(name, f"{sum(is_caught)} of {len(is_caught)}")

    rng = np.random.default_rng(run.seed)
    tables = [table_of(name)[0] for name in held_out_frames()]
    header("Planted", "Caught")
    for name, (words, plant) in IN_PUBLIC_TABLES.items():
        print_caught(name, words, (plant(values, rng) for values in 3 * tables))
    for name, (words, draw) in IN_SIMULATED_POOLS.items():
        print_caught(name, words, (draw(rng) for _ in range(50)))
