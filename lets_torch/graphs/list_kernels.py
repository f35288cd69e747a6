"""Compiled loops over candidate lists: filling them from tiles or a k-d tree, and Boruvka's rounds on them.

They share helpers, and Numba's cache notices edits to one file only, so they stay together.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import ndarray as Array

from ..compiled import inlined, kernel

SQUARES, ABSOLUTES, LOOKUP = range(3)
KD_DIMENSIONS = 4
_LEAF = 16
_LANES = 32


@inlined
def _key(first: int, second: int, n: int) -> int:
    return abs(first - second) * n + min(first, second)


@inlined
def _cost(points: Array, first: int, second: int, kind: int, terms: Array) -> float:
    """`Space.costs`, in the same order of summation."""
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
def _is_taken(taken_start: Array, taken: Array, row: int, other: int) -> bool:
    found = False
    for place in range(taken_start[row], taken_start[row + 1]):
        found |= taken[place] == other
    return found


@inlined
def _insert(neighbours: Array, costs: Array, row: int, other: int, cost: float) -> None:
    """Put an edge into the row's list, which is sorted by cost and key, if it belongs there."""
    n, listed = costs.shape
    place = listed
    while place > 0:
        before = costs[row, place - 1]
        if before < cost or (before == cost and _key(row, neighbours[row, place - 1], n) < _key(row, other, n)):
            break
        if place < listed:
            costs[row, place], neighbours[row, place] = before, neighbours[row, place - 1]
        place -= 1
    if place < listed:
        costs[row, place], neighbours[row, place] = cost, other


@inlined
def _flag_hits(flags: Array, bounds: Array, limit: float, limits: Array, own: int, components: Array) -> None:
    for column in range(len(bounds)):
        flags[column] = ((bounds[column] <= limit) | (bounds[column] <= limits[column])) & (components[column] != own)


@inlined
def _opening_limit(bounds: Array, own: int, components: Array, listed: int, minima: Array) -> float:
    """A limit that about `listed` of these bounds pass, from block minima. It spares most early insertions."""
    minima[0] = np.inf
    far = limit = minima[0]
    width = len(bounds)
    for column in range(width):
        bound = bounds[column]
        minima[column] = far if components[column] == own else bound
    while width > _LANES:
        half = min(width // 2, width - _LANES)
        width -= half
        for column in range(half):
            left, right = minima[column], minima[np.uint64(width + column)]
            minima[column] = left if left < right else right
    for column in range(width, _LANES):
        minima[column] = far
    for lane in range(_LANES):
        candidate, below = minima[lane], np.int32(0)
        for other in range(_LANES):
            below = np.int32(below + (minima[other] < candidate))
        limit = min(limit, candidate if below >= listed else far)
    return limit


@kernel
def shortlist(
    tile: Array, rows: Array, start: int, mirrored: bool, component: Array, taken_start: Array, taken: Array,
    neighbours: Array, bounds: Array, limits: Array,
) -> None:  # fmt: skip
    """Keep each row's smallest bounds, unsorted; `limits` is the largest kept. `mirrored` serves the columns too."""
    stop = start + tile.shape[1]
    # Comparing a whole row vectorises, and then eight flags are skipped at a time.
    words = np.zeros(-(-tile.shape[1] // 8), np.uint64)
    flags = words.view(np.uint8)
    column_limits = limits[start:stop] if mirrored else np.full(tile.shape[1], -np.inf, limits.dtype)
    components = component[start:stop]
    hits, minima = np.empty(tile.shape[1], np.uint32), np.empty(tile.shape[1] + _LANES, bounds.dtype)
    for line in range(len(rows)):
        row = rows[line]
        if limits[row] == np.inf and neighbours[row, -1] == row:
            limits[row] = _opening_limit(tile[line], component[row], components, bounds.shape[1], minima)
            for place in range(bounds.shape[1]):
                bounds[row, place] = limits[row]
        _flag_hits(flags, tile[line], limits[row], column_limits, component[row], components)
        count = 0
        for index in range(len(words)):
            word = words[index]
            while word:
                hits[count] = 8 * index + np.int64(trailing_zeros(word)) // 8  # type: ignore[call-arg]
                count += 1
                word &= word - np.uint64(1)
        for hit in range(count):
            bound, owner, other = tile[line, hits[hit]], np.uint32(row), np.uint32(start + hits[hit])
            for _ in range(1 + mirrored):
                if bound < limits[owner] and not (len(taken) and _is_taken(taken_start, taken, owner, other)):
                    # Replace the largest. No branch here depends on the data.
                    worst, limit, largest = 0, limits[owner], bound
                    for place in range(bounds.shape[1]):
                        worst = place if bounds[owner, place] == limit else worst
                    bounds[owner, np.uint32(worst)], neighbours[owner, np.uint32(worst)] = bound, other
                    for place in range(bounds.shape[1]):
                        largest = max(largest, bounds[owner, place])
                    limits[owner] = largest
                owner, other = other, owner


@kernel
def certify(points: Array, kind: int, rows: Array, neighbours: Array, costs: Array, floor: Array) -> None:
    """Give shortlisted edges their exact costs, sort them, and drop those that an unlisted edge might beat."""
    terms, shortlisted = np.empty(points.shape[1]), np.empty(neighbours.shape[1], neighbours.dtype)
    for row in rows:
        for place in range(len(shortlisted)):
            shortlisted[place], neighbours[row, place], costs[row, place] = neighbours[row, place], row, np.inf
        for other in shortlisted:
            cost = _cost(points, row, other, kind, terms)
            if other != row and cost < floor[row]:
                _insert(neighbours, costs, row, other, cost)


@kernel
def settle(
    tile: Array, unit: float, rows: Array, start: int, points: Array, kind: int, component: Array,
    taken_start: Array, taken: Array, neighbours: Array, costs: Array,
) -> None:  # fmt: skip
    """Take the exact cost of every edge that its bound cannot rule out."""
    terms, n = np.empty(points.shape[1]), len(points)
    for line in range(len(rows)):
        row = rows[line]
        for column in range(tile.shape[1]):
            other, limit = start + column, costs[row, -1]
            if tile[line, column] * unit > limit or component[other] == component[row]:
                continue
            # Nothing costs less than zero, so among duplicates the key alone decides.
            if limit == 0 and _key(row, other, n) > _key(row, neighbours[row, -1], n):
                continue
            if not _is_taken(taken_start, taken, row, other):
                _insert(neighbours, costs, row, other, _cost(points, row, other, kind, terms))


@kernel
def offers(
    component: Array, neighbours: Array, costs: Array, floor: Array, best: Array, best_keys: Array, stale: Array
) -> int:
    """Fill in each component's best listed edge, and list the rows that might hide a better. Returns their number."""
    n = len(component)
    sizes, largest, exhausted = np.zeros(n, np.int32), 0, 0
    for row in range(n):
        best[row], best_keys[row] = np.inf, 0
        sizes[component[row]] += 1
        largest = component[row] if sizes[component[row]] > sizes[largest] else largest
    for row in range(n):
        own = component[row]
        if own == largest:
            continue
        for place in range(neighbours.shape[1]):
            if component[neighbours[row, place]] != own:
                cost, key = costs[row, place], _key(row, neighbours[row, place], n)
                if cost < best[own] or (cost == best[own] and key < best_keys[own]):
                    best[own], best_keys[own] = cost, key
                break
        else:
            stale[exhausted] = row
            exhausted += 1
    count = 0
    for place in range(exhausted):
        row = stale[count] = stale[place]
        count += floor[row] <= best[component[row]] and floor[row] < np.inf
    return count


@inlined
def _root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def merge(component: Array, best: Array, best_keys: Array, keys: Array, costs: Array) -> int:
    """Join components along their best edges, and return how many joins there were."""
    n, joins = len(component), 0
    for own in range(n):
        key = best_keys[own]
        if key:
            low, high = _root(component, key % n), _root(component, key % n + key // n)
            if low != high:
                component[high], keys[high], costs[high] = low, key, best[own]
                joins += 1
    for row in range(n):
        component[row] = _root(component, row)
    return joins


def kd_nodes(n: int) -> int:
    """Nodes of a complete tree, numbered from 1, with small enough leaves."""
    return 2 << max(0, (n - 1) // _LEAF).bit_length()


@kernel
def build_kd_tree(points: Array, order: Array, spans: Array, boxes: Array) -> None:
    """Sort `points` (n, 4) and `order` in place. Node v holds the places spans[v] and has children 2v and 2v + 1."""
    spans[1, 0], spans[1, 1] = 0, len(points)
    for node in range(1, len(spans)):
        start, stop, axis = spans[node, 0], spans[node, 1], 0
        for column in range(KD_DIMENSIONS):
            least, most = np.inf, -np.inf
            for place in range(np.uint64(start), np.uint64(stop)):
                least, most = min(least, points[place, column]), max(most, points[place, column])
            boxes[node, 0, column], boxes[node, 1, column] = least, most
            axis = column if most - least > boxes[node, 1, axis] - boxes[node, 0, axis] else axis
        if 2 * node >= len(spans):
            continue
        middle, low, high = (start + stop) // 2, start, stop - 1
        while low < high:  # Hoare's selection of the median
            pivot, left, right = points[middle, axis], low, high
            while left <= right:
                while points[left, axis] < pivot:
                    left += 1
                while points[right, axis] > pivot:
                    right -= 1
                if left <= right:
                    order[left], order[right] = order[right], order[left]
                    for column in range(KD_DIMENSIONS):
                        points[left, column], points[right, column] = points[right, column], points[left, column]
                    left, right = left + 1, right - 1
            low, high = left if right < middle else low, right if middle < left else high
        spans[2 * node, 0], spans[2 * node, 1] = start, middle
        spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, stop


@kernel
def label_kd_nodes(spans: Array, components: Array, labels: Array) -> None:
    """The component of each node's rows, or -1 if they have several."""
    for node in range(len(spans) - 1, 0, -1):
        if 2 * node < len(spans):
            labels[node] = labels[2 * node] if labels[2 * node] == labels[2 * node + 1] else -1
            continue
        labels[node] = components[spans[node, 0]]
        for place in range(spans[node, 0], spans[node, 1]):
            labels[node] = labels[node] if components[place] == labels[node] else -1


@inlined
def _folded(kind: int, a: float, b: float, c: float, d: float) -> float:
    """With zeros for absent columns, this is `_cost`'s order of summation in one to four dimensions."""
    return (a * a + c * c) + (b * b + d * d) if kind == SQUARES else (abs(a) + abs(c)) + (abs(b) + abs(d))


@inlined
def _box_cost(boxes: Array, node: int, kind: int, a: float, b: float, c: float, d: float) -> float:
    return _folded(
        kind,
        max(boxes[node, 0, 0] - a, a - boxes[node, 1, 0], 0.0),
        max(boxes[node, 0, 1] - b, b - boxes[node, 1, 1], 0.0),
        max(boxes[node, 0, 2] - c, c - boxes[node, 1, 2], 0.0),
        max(boxes[node, 0, 3] - d, d - boxes[node, 1, 3], 0.0),
    )


@kernel
def search_kd_tree(
    places: Array, points: Array, kind: int, order: Array, spans: Array, boxes: Array, components: Array,
    labels: Array, best: Array, taken_start: Array, taken: Array, neighbours: Array, costs: Array, floor: Array,
) -> None:  # fmt: skip
    """Exact lists for the rows at `places`, looking no farther than their component's best edge so far."""
    stack, stack_costs = np.empty(128, np.uint32), np.empty(128)
    for place in places:
        row, own = order[place], components[place]
        a, b, c, d = points[place, 0], points[place, 1], points[place, 2], points[place, 3]
        limit, depth, stack[0], stack_costs[0] = best[own], 1, 1, 0.0
        while depth:
            depth -= 1
            node = np.int64(stack[depth])
            if stack_costs[depth] > limit or labels[node] == own:
                continue
            if 2 * node < len(spans):
                left = _box_cost(boxes, 2 * node, kind, a, b, c, d)
                right = _box_cost(boxes, 2 * node + 1, kind, a, b, c, d)
                near = 2 * node + (right < left)
                stack[depth], stack_costs[depth] = near ^ 1, max(left, right)
                stack[depth + 1], stack_costs[depth + 1] = near, min(left, right)
                depth += 2
                continue
            for at in range(np.uint64(spans[node, 0]), np.uint64(spans[node, 1])):
                cost = _folded(kind, points[at, 0] - a, points[at, 1] - b, points[at, 2] - c, points[at, 3] - d)
                if cost > limit or components[at] == own:
                    continue
                if not (len(taken) and _is_taken(taken_start, taken, row, order[at])):
                    _insert(neighbours, costs, row, order[at], cost)
                    limit = min(limit, costs[row, -1])
        floor[row], best[own] = limit, min(best[own], costs[row, 0])
