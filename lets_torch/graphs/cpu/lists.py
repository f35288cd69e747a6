"""Compiled loops over each row's list of candidate edges: filling the lists from tiles, and Boruvka's rounds on them.

The loops share these arrays, and change them in place.

    component (n,)          The root of each row's component.
    ranks (n,)              Each row's position in the shuffle, which decides ties. A forest may reorder its rows.
    neighbours (n, listed)  The far ends of each row's edges, by cost and key. An empty place holds the row itself.
    costs (n, listed)       Their exact costs.
    floor (n,)              No unlisted edge of the row costs less.
    best (n,), ends (n, 2)  By root, the cost and the two rows of the component's best edge so far.
    taken_start, taken      Row i may not be joined to the rows taken[taken_start[i] : taken_start[i + 1]].

Two habits here are for speed. An unsigned index spares Numba's check for a negative one. And `&`, `|` and conditional
expressions compile without a branch, so they stand where the data would make a branch unpredictable.
"""

import numpy as np
from numpy import ndarray as Array

from ...compiled import inlined, kernel, trailing_zeros

# The kinds of cost: a sum of squared gaps, a sum of absolute gaps, or an entry of a precomputed matrix.
SQUARES = 0
ABSOLUTES = 1
LOOKUP = 2
# A row of bounds is folded into this many minima. Loops of that fixed length compile to vector instructions.
_LANES = 32


@inlined
def edge_key(ranks: Array, row: int, other: int) -> np.int64:
    """Return the key of an edge, as `edge_keys` defines it."""
    first = np.int64(ranks[row])
    second = np.int64(ranks[other])
    return abs(first - second) * len(ranks) + min(first, second)


@inlined
def exact_cost(points: Array, first: int, second: int, kind: int, terms: Array) -> float:
    """Return an edge's cost, summed in the order of `Space.costs`. `terms` (d,) is scratch space."""
    if kind == LOOKUP:
        return np.float64(points[first, second])
    width = points.shape[1]
    for column in range(width):
        gap = np.float64(points[first, column]) - np.float64(points[second, column])
        terms[column] = gap * gap if kind == SQUARES else abs(gap)
    while width > 1:
        half = width // 2
        width -= half
        for column in range(half):
            terms[column] += terms[np.uint64(width + column)]
    return terms[0]


@inlined
def is_taken(taken_start: Array, taken: Array, row: int, other: int) -> bool:
    """Return whether an earlier tree has the edge."""
    found = False
    for place in range(taken_start[row], taken_start[row + 1]):
        found |= taken[place] == other
    return found


@inlined
def insert(neighbours: Array, costs: Array, ranks: Array, row: int, other: int, cost: float) -> None:
    """Put an edge into the row's sorted list, if it belongs there."""
    listed = costs.shape[1]
    place = listed
    while place > 0:
        before = costs[row, place - 1]
        if before < cost:
            break
        if before == cost and edge_key(ranks, row, neighbours[row, place - 1]) < edge_key(ranks, row, other):
            break
        if place < listed:
            costs[row, place] = before
            neighbours[row, place] = neighbours[row, place - 1]
        place -= 1
    if place < listed:
        costs[row, place] = cost
        neighbours[row, place] = other


@inlined
def root_of(parent: Array, node: int) -> int:
    """Return the root of a node in a union-find forest, and halve the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inlined
def _flag_hits(flags: Array, bounds: Array, limit: float, limits: Array, own: int, components: Array) -> None:
    """Flag the columns outside the component `own` whose bound is within the row's `limit` or their own `limits`."""
    for column in range(len(bounds)):
        is_within = (bounds[column] <= limit) | (bounds[column] <= limits[column])
        flags[column] = is_within & (components[column] != own)


@inlined
def _list_hits(words: Array, hits: Array) -> int:
    """Write the flagged columns into `hits`, and return their number. Each of the `words` holds eight flags."""
    count = 0
    for index in range(len(words)):
        word = words[index]
        while word:
            hits[count] = 8 * index + trailing_zeros(word) // 8
            count += 1
            word &= word - np.uint64(1)
    return count


@inlined
def _opening_limit(bounds: Array, own: int, components: Array, listed: int, minima: Array) -> float:
    """Return a limit that about `listed` of a row's bounds pass. It spares most early insertions.

    It is taken from the minima of groups of the bounds that lead out of the component `own`. `minima` is scratch space.
    """
    # Reading it back gives an infinity of the bounds' own type.
    minima[0] = np.inf
    infinity = minima[0]
    width = len(bounds)
    for column in range(width):
        bound = bounds[column]
        minima[column] = infinity if components[column] == own else bound
    while width > _LANES:
        half = min(width // 2, width - _LANES)
        width -= half
        for column in range(half):
            left = minima[column]
            right = minima[np.uint64(width + column)]
            minima[column] = left if left < right else right
    for column in range(width, _LANES):
        minima[column] = infinity

    limit = infinity
    for lane in range(_LANES):
        candidate = minima[lane]
        below = np.int32(0)
        for other in range(_LANES):
            below = np.int32(below + (minima[other] < candidate))
        limit = min(limit, candidate if below >= listed else infinity)
    return limit


@kernel
def shortlist(
    tile: Array,
    rows: Array,
    start: int,
    is_mirrored: bool,
    component: Array,
    taken_start: Array,
    taken: Array,
    neighbours: Array,
    bounds: Array,
    limits: Array,
) -> None:
    """Keep each row's smallest bounds, unsorted, in `bounds` (n, listed), and the largest of those in `limits` (n,).

    `tile` (r, c) holds the bounds from `rows` (r,) to the c rows from `start` on. A mirrored tile serves those too.
    """
    width = tile.shape[1]
    stop = start + width
    listed = bounds.shape[1]
    # Comparing a whole row vectorises, and then eight flags are skipped at a time.
    words = np.zeros((width + 7) // 8, np.uint64)
    flags = words.view(np.uint8)
    column_limits = limits[start:stop] if is_mirrored else np.full(width, -np.inf, limits.dtype)
    components = component[start:stop]
    hits = np.empty(width, np.uint32)
    minima = np.empty(width + _LANES, bounds.dtype)
    for line in range(len(rows)):
        row = rows[line]
        is_empty = limits[row] == np.inf and neighbours[row, -1] == row
        if is_empty:
            limits[row] = _opening_limit(tile[line], component[row], components, listed, minima)
            for place in range(listed):
                bounds[row, place] = limits[row]
        _flag_hits(flags, tile[line], limits[row], column_limits, component[row], components)
        hit_count = _list_hits(words, hits)
        for hit in range(hit_count):
            bound = tile[line, hits[hit]]
            owner = np.uint32(row)
            other = np.uint32(start + hits[hit])
            for _ in range(1 + is_mirrored):
                if bound < limits[owner] and not (len(taken) and is_taken(taken_start, taken, owner, other)):
                    # The new bound replaces the largest.
                    limit = limits[owner]
                    worst = 0
                    for place in range(listed):
                        worst = place if bounds[owner, place] == limit else worst
                    bounds[owner, np.uint32(worst)] = bound
                    neighbours[owner, np.uint32(worst)] = other
                    largest = bound
                    for place in range(listed):
                        largest = max(largest, bounds[owner, place])
                    limits[owner] = largest
                # Swap the ends, for the mirror image.
                owner, other = other, owner


@kernel
def certify(points: Array, kind: int, rows: Array, ranks: Array, neighbours: Array, costs: Array, floor: Array) -> None:
    """Give the shortlisted edges of `rows` exact costs, sort them, and drop those that an unlisted edge might beat."""
    terms = np.empty(points.shape[1])
    shortlisted = np.empty(neighbours.shape[1], neighbours.dtype)
    for row in rows:
        for place in range(len(shortlisted)):
            shortlisted[place] = neighbours[row, place]
            neighbours[row, place] = row
            costs[row, place] = np.inf
        for other in shortlisted:
            cost = exact_cost(points, row, other, kind, terms)
            if other != row and cost < floor[row]:
                insert(neighbours, costs, ranks, row, other, cost)


@kernel
def insert_exactly(
    tile: Array,
    unit: float,
    rows: Array,
    start: int,
    points: Array,
    kind: int,
    component: Array,
    taken_start: Array,
    taken: Array,
    ranks: Array,
    neighbours: Array,
    costs: Array,
) -> None:
    """Insert, at its exact cost, every edge that its bound cannot rule out.

    `tile` (r, c) times `unit` holds the bounds from `rows` (r,) to the c rows from `start` on.
    """
    terms = np.empty(points.shape[1])
    for line in range(len(rows)):
        row = rows[line]
        for column in range(tile.shape[1]):
            other = start + column
            limit = costs[row, -1]
            if tile[line, column] * unit > limit or component[other] == component[row]:
                continue
            # Nothing costs less than zero, so among duplicates the key alone decides.
            if limit == 0 and edge_key(ranks, row, other) > edge_key(ranks, row, neighbours[row, -1]):
                continue
            if not is_taken(taken_start, taken, row, other):
                cost = exact_cost(points, row, other, kind, terms)
                insert(neighbours, costs, ranks, row, other, cost)


@kernel
def open_round(component: Array, best: Array, rows: Array) -> int:
    """Forget the best edges, write the rows that take part in a round into `rows`, and return their number.

    One component may sit a round out, and the largest saves the most searching.
    """
    sizes = np.zeros(len(component), np.int32)
    largest = 0
    for row in range(len(component)):
        best[row] = np.inf
        own = np.uint32(component[row])
        sizes[own] += 1
        largest = component[row] if sizes[own] > sizes[np.uint32(largest)] else largest
    count = 0
    for row in range(len(component)):
        rows[count] = row
        count += component[row] != largest
    return count


@kernel
def update_best_edges(
    rows: Array, component: Array, ranks: Array, neighbours: Array, costs: Array, floor: Array, best: Array, ends: Array
) -> int:
    """Improve each component's best edge from the lists of `rows`, and return how many of those are stale.

    A row is stale if its list is used up and an unlisted edge might be the best. Those move to the front of `rows`.
    """
    used_up = 0
    for row in rows:
        own = np.uint32(component[row])
        # The first listed edge that leaves the component.
        place = -1
        for later in range(neighbours.shape[1] - 1, -1, -1):
            place = later if component[np.uint32(neighbours[row, later])] != own else place
        if place < 0:
            rows[used_up] = row
            used_up += 1
            continue
        cost = costs[row, place]
        other = neighbours[row, place]
        is_tied = cost == best[own]
        if cost < best[own] or (is_tied and edge_key(ranks, row, other) < edge_key(ranks, ends[own, 0], ends[own, 1])):
            best[own] = cost
            ends[own, 0] = row
            ends[own, 1] = other

    stale = 0
    for place in range(used_up):
        row = rows[place]
        is_stale = (floor[row] <= best[component[row]]) & (floor[row] < np.inf)
        rows[stale] = row
        stale += is_stale
    return stale


@kernel
def merge(component: Array, ranks: Array, best: Array, ends: Array, keys: Array, costs: Array) -> int:
    """Join components along their best edges, and return how many joins there were.

    Each such edge goes into the tree's `keys` and `costs` (n,), at the row that ceases to be a root.
    """
    joins = 0
    for own in range(len(component)):
        if best[own] < np.inf:
            near = root_of(component, ends[own, 0])
            far = root_of(component, ends[own, 1])
            if near != far:
                component[near] = far
                keys[near] = edge_key(ranks, ends[own, 0], ends[own, 1])
                costs[near] = best[own]
                joins += 1
    for row in range(len(component)):
        component[row] = root_of(component, row)
    return joins
