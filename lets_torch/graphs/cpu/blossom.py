"""Edmonds' blossom algorithm on a complete graph, and an independent check of its duals.

One alternating tree is grown at a time. Nodes 0..n-1 are vertices and the rest are blossoms. A vertex's potential
is its own dual plus those of the blossoms around it, so an edge between two outermost nodes has slack
weight - potential - potential. Weights are even integers, which keeps every dual whole.

All state is in one table, `nodes`, with a column for each node and the rows that are named below. -1 stands for none.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ...compiled import kernel

# An edge takes two rows: its vertex inside the node, then the one outside. These rows and the signs are NumPy integers
# because Numba compiles a function afresh for every literal that it is passed.
_MATE = np.int64(0)  # the matched edge
_ENTRY = np.int64(2)  # the edge by which the tree reached an inner node
_LINK = np.int64(4)  # the edge to the next sibling
_PARENT = 6  # the blossom directly around the node
_NEXT_SIBLING = 7  # the next node on that blossom's cycle
_FIRST_LEAF = 8  # a node's vertices are a linked list, from this one
_LAST_LEAF = 9  # to this one
_NEXT_LEAF = 10  # through these
_TOP = 11  # the outermost node around a vertex
_SIGN = 12  # inner, free or outer
_DUAL = 13  # of a blossom
_POTENTIAL = 14  # of a vertex
_NEAREST = 15  # the outer vertex to which a vertex has the least slack
_REACH = 16  # the weight of that edge, less the outer vertex's potential
_TABLE_ROWS = 17

# A node's sign is the direction in which its dual moves. A free node is outside the tree.
_INNER = np.int64(-1)
_FREE = np.int64(0)
_OUTER = np.int64(1)
# Above every weight, with room to add to it.
_FAR = 2**61


class Duals(NamedTuple):
    """A solution of the dual linear program. Odd set s holds the vertices order[spans[s, 0] : spans[s, 1]]."""

    potentials: Array
    order: Array
    spans: Array
    set_duals: Array


def solve(weights: Array) -> tuple[Array, Duals]:
    """Return each vertex's mate (n,) in a minimum-weight perfect matching, and the duals that `is_optimal` takes.

    `weights` (n, n) are symmetric even integers, and n is even.
    """
    n = len(weights)
    # There are never more than n / 2 blossoms.
    nodes = np.full((_TABLE_ROWS, n + n // 2), -1, np.int64)
    nodes[[_FIRST_LEAF, _LAST_LEAF, _TOP], :n] = np.arange(n)
    _match_greedily(nodes, weights)
    for vertex in np.flatnonzero(nodes[_MATE, :n] < 0).tolist():
        is_still_unmatched = nodes[_MATE, nodes[_TOP, vertex]] < 0
        if is_still_unmatched:
            _augment(nodes, weights, vertex)

    blossoms = n + np.flatnonzero(nodes[_FIRST_LEAF, n:] >= 0)
    duals = _duals(nodes, blossoms, n)
    # Only outermost nodes know their mates. Opening the blossoms, from the outside in, tells every vertex.
    closed = blossoms[nodes[_PARENT, blossoms] < 0].tolist()
    while closed:
        children = _open(nodes, closed.pop())[1:].tolist()
        closed += [child for child in children if child >= n]
    return nodes[_MATE + 1, :n], duals


def _duals(nodes: Array, blossoms: Array, n: int) -> Duals:
    """Return the duals, with the vertices in an order that keeps each blossom together."""
    order: list[int] = []
    for node in np.unique(nodes[_TOP, :n]).tolist():
        order.append(nodes[_FIRST_LEAF, node])
        while order[-1] != nodes[_LAST_LEAF, node]:
            order.append(nodes[_NEXT_LEAF, order[-1]])
    place = np.argsort(order)
    starts = place[nodes[_FIRST_LEAF, blossoms]]
    stops = place[nodes[_LAST_LEAF, blossoms]] + 1
    return Duals(nodes[_POTENTIAL, :n], np.array(order), np.stack([starts, stops], 1), nodes[_DUAL, blossoms])


@kernel
def is_optimal(weights: Array, mates: Array, potentials: Array, order: Array, spans: Array, set_duals: Array) -> bool:
    """Return whether the `Duals` prove that `mates` is a perfect matching of least weight, by complementary slackness.

    The slack of a pair is its weight, less both potentials, plus twice the duals of the odd sets that hold both. No
    slack or set's dual may be negative, a matched pair must have no slack, and one matched edge must leave each set.
    """
    n = len(weights)
    place = np.empty(n, np.int64)
    for at in range(n):
        place[order[at]] = at
    # The running sum of `steps` along `order` is twice the duals of the sets that a vertex shares with each other one.
    steps = np.zeros(n + 1, np.int64)
    leaving = np.zeros(len(set_duals), np.int64)
    for vertex in range(n):
        mate = mates[vertex]
        if mate < 0 or mate == vertex or mates[mate] != vertex:
            return False
        for odd_set in range(len(set_duals)):
            start = spans[odd_set, 0]
            stop = spans[odd_set, 1]
            if start <= place[vertex] < stop:
                steps[start] += 2 * set_duals[odd_set]
                steps[stop] -= 2 * set_duals[odd_set]
                leaving[odd_set] += not start <= place[mate] < stop
        shared = 0
        for at in range(n):
            other = order[at]
            shared += steps[at]
            steps[at] = 0
            slack = weights[vertex, other] - potentials[vertex] - potentials[other] + shared
            if other != vertex and (slack < 0 or (other == mate and slack > 0)):
                return False
    are_sets_sound = True
    for odd_set in range(len(set_duals)):
        are_sets_sound &= set_duals[odd_set] >= 0 and leaving[odd_set] == 1
    return are_sets_sound


@kernel
def _match_greedily(nodes: Array, weights: Array) -> None:
    """Start each potential at half its vertex's least weight, and raise it until an edge is tight.

    That edge is matched if both its ends are unmatched.
    """
    n = len(weights)
    potential = nodes[_POTENTIAL]
    for vertex in range(n):
        least = _FAR
        for other in range(n):
            if other != vertex:
                least = min(least, weights[vertex, other] // 2)
        potential[vertex] = least

    for vertex in range(n):
        least = _FAR
        partner = -1
        for other in range(n):
            reach = weights[vertex, other] - potential[other]
            # Among equals, a partner that is matched already gives way.
            if other != vertex and (reach < least or (reach == least and nodes[_MATE, partner] >= 0)):
                least = reach
                partner = other
        potential[vertex] = least
        if nodes[_MATE, vertex] < 0 and nodes[_MATE, partner] < 0:
            _set_edge(nodes, _MATE, vertex, vertex, partner)
            _set_edge(nodes, _MATE, partner, partner, vertex)


@kernel
def _augment(nodes: Array, weights: Array, root: int) -> None:
    """Grow a tree from the unmatched vertex `root` until it meets another, and flip the path between them."""
    for node in range(nodes.shape[1]):
        nodes[_SIGN, node] = _FREE
        nodes[_NEAREST, node] = -1
        nodes[_REACH, node] = _FAR
    _label(nodes, weights, root, _OUTER)
    while True:
        event = _advance_duals(nodes, weights)
        is_blossom = event >= len(weights)
        if is_blossom:
            _expand(nodes, weights, event)
            continue
        # The edge from `outer` to `vertex` has become tight.
        vertex = event
        outer = nodes[_NEAREST, vertex]
        node = nodes[_TOP, vertex]
        if nodes[_SIGN, vertex] == _OUTER:
            _shrink(nodes, weights, outer, vertex)
        elif nodes[_MATE, node] >= 0:
            _set_edge(nodes, _ENTRY, node, vertex, outer)
            _label(nodes, weights, node, _INNER)
            _label(nodes, weights, nodes[_TOP, nodes[_MATE + 1, node]], _OUTER)
        else:
            break

    while True:
        former_mate = nodes[_MATE + 1, nodes[_TOP, outer]]
        _set_edge(nodes, _MATE, nodes[_TOP, vertex], vertex, outer)
        _set_edge(nodes, _MATE, nodes[_TOP, outer], outer, vertex)
        if former_mate < 0:
            return
        inner = nodes[_TOP, former_mate]
        vertex = nodes[_ENTRY, inner]
        outer = nodes[_ENTRY + 1, inner]


@kernel
def _advance_duals(nodes: Array, weights: Array) -> int:
    """Move the duals as far as they can go, and return the vertex or the blossom that stopped them.

    That is a vertex whose edge to the tree has become tight, or an inner blossom whose dual has become zero.
    """
    n = len(weights)
    top = nodes[_TOP]
    sign = nodes[_SIGN]
    potential = nodes[_POTENTIAL]
    nearest = nodes[_NEAREST]
    reach = nodes[_REACH]
    step = _FAR
    event = -1
    for vertex in range(n):
        # Between two outer vertices both ends move, so the shift halves the slack.
        room = (reach[vertex] - potential[vertex]) >> (sign[vertex] == _OUTER)
        if room >= step or sign[vertex] == _INNER or nearest[vertex] < 0:
            continue
        if top[nearest[vertex]] == top[vertex]:
            # A blossom has swallowed this edge. Its slack was still a lower bound, so the search could wait till now.
            nearest[vertex] = -1
            reach[vertex] = _FAR
            for other in range(n):
                new_reach = weights[vertex, other] - potential[other]
                if (new_reach < reach[vertex]) & (sign[other] == _OUTER) & (top[other] != top[vertex]):
                    nearest[vertex] = other
                    reach[vertex] = new_reach
            room = (reach[vertex] - potential[vertex]) >> 1
        if room < step and nearest[vertex] >= 0:
            step = room
            event = vertex

    is_outermost = np.empty(nodes.shape[1] - n, np.bool_)
    for blossom in range(n, nodes.shape[1]):
        is_outermost[blossom - n] = (nodes[_FIRST_LEAF, blossom] >= 0) & (nodes[_PARENT, blossom] < 0)
        if is_outermost[blossom - n] and sign[blossom] == _INNER and nodes[_DUAL, blossom] < step:
            step = nodes[_DUAL, blossom]
            event = blossom

    for vertex in range(n):
        potential[vertex] += sign[vertex] * step
        reach[vertex] -= step
    for blossom in range(n, nodes.shape[1]):
        nodes[_DUAL, blossom] += is_outermost[blossom - n] * sign[blossom] * step
    return event


@kernel
def _shrink(nodes: Array, weights: Array, first: int, second: int) -> None:
    """Make a blossom of the odd cycle that the tight edge between two outer vertices closes."""
    # Its number is the first that is not in use.
    blossom = len(weights)
    while nodes[_FIRST_LEAF, blossom] >= 0:
        blossom += 1

    # Its base is where the two paths to the root meet.
    is_on_path = np.zeros(nodes.shape[1], np.bool_)
    node = nodes[_TOP, first]
    while node >= 0:
        is_on_path[node] = True
        node = _above(nodes, node)
    base = nodes[_TOP, second]
    while not is_on_path[base]:
        base = _above(nodes, base)

    # The cycle runs up from `second` to the base, down from there to `first`, and across the new edge.
    node = nodes[_TOP, second]
    while node != base:
        above = _above(nodes, node)
        edge = _edge_up(nodes, node)
        nodes[_NEXT_SIBLING, node] = above
        _set_edge(nodes, _LINK, node, nodes[edge, node], nodes[edge + 1, node])
        node = above
    node = nodes[_TOP, first]
    while node != base:
        above = _above(nodes, node)
        edge = _edge_up(nodes, node)
        nodes[_NEXT_SIBLING, above] = node
        _set_edge(nodes, _LINK, above, nodes[edge + 1, node], nodes[edge, node])
        node = above
    nodes[_NEXT_SIBLING, nodes[_TOP, first]] = nodes[_TOP, second]
    _set_edge(nodes, _LINK, nodes[_TOP, first], first, second)

    _set_edge(nodes, _MATE, blossom, nodes[_MATE, base], nodes[_MATE + 1, base])
    nodes[_DUAL, blossom] = 0
    # Adopt the children, and chain their lists of vertices.
    nodes[_FIRST_LEAF, blossom] = nodes[_FIRST_LEAF, base]
    node = base
    while True:
        nodes[_PARENT, node] = blossom
        sibling = nodes[_NEXT_SIBLING, node]
        if sibling == base:
            break
        nodes[_NEXT_LEAF, nodes[_LAST_LEAF, node]] = nodes[_FIRST_LEAF, sibling]
        node = sibling
    nodes[_LAST_LEAF, blossom] = nodes[_LAST_LEAF, node]
    _label(nodes, weights, blossom, _OUTER)


@kernel
def _expand(nodes: Array, weights: Array, blossom: int) -> None:
    """Replace an inner blossom whose dual is zero by the even path from its entry to its base."""
    entry = _child_around(nodes, blossom, nodes[_ENTRY, blossom])
    cycle = _open(nodes, blossom)
    for child in cycle[1:]:
        _label(nodes, weights, child, _FREE)
    place = 0
    while cycle[place] != entry:
        place += 1
    _set_edge(nodes, _ENTRY, entry, nodes[_ENTRY, blossom], nodes[_ENTRY + 1, blossom])
    _label(nodes, weights, entry, _INNER)

    # The cycle is odd, so from an odd place the even path runs forward.
    is_forward = place % 2 == 1
    step = 1 if is_forward else -1
    while cycle[place] != cycle[0]:
        outer = cycle[place + step]
        inner = cycle[place + 2 * step]
        if is_forward:
            _set_edge(nodes, _ENTRY, inner, nodes[_LINK + 1, outer], nodes[_LINK, outer])
        else:
            _set_edge(nodes, _ENTRY, inner, nodes[_LINK, inner], nodes[_LINK + 1, inner])
        _label(nodes, weights, outer, _OUTER)
        _label(nodes, weights, inner, _INNER)
        place += 2 * step


@kernel
def _open(nodes: Array, blossom: int) -> Array:
    """Match the children of a blossom and free its number. Return their cycle, from the base round to the base."""
    base = _child_around(nodes, blossom, nodes[_MATE, blossom])
    cycle = np.empty(nodes.shape[1], np.int64)
    cycle[0] = base
    size = 0
    while size == 0 or cycle[size] != base:
        nodes[_PARENT, cycle[size]] = -1
        cycle[size + 1] = nodes[_NEXT_SIBLING, cycle[size]]
        size += 1
    _set_edge(nodes, _MATE, base, nodes[_MATE, blossom], nodes[_MATE + 1, blossom])
    for place in range(1, size, 2):
        inside = nodes[_LINK, cycle[place]]
        outside = nodes[_LINK + 1, cycle[place]]
        _set_edge(nodes, _MATE, cycle[place], inside, outside)
        _set_edge(nodes, _MATE, cycle[place + 1], outside, inside)
    nodes[_FIRST_LEAF, blossom] = -1
    return cycle[: size + 1]


@kernel
def _label(nodes: Array, weights: Array, node: int, sign: int) -> None:
    """Make `node` outermost and give it a sign. Each vertex that turns outer may become the nearest of the others."""
    nearest = nodes[_NEAREST]
    reach = nodes[_REACH]
    vertex = nodes[_FIRST_LEAF, node]
    while True:
        turns_outer = sign == _OUTER and nodes[_SIGN, vertex] != _OUTER
        if turns_outer:
            potential = nodes[_POTENTIAL, vertex]
            row = weights[vertex]
            # This loop has no branch, so that it compiles to vector instructions.
            for other in range(len(row)):
                new_reach = row[other] - potential
                old_reach = reach[other]
                old_nearest = nearest[other]
                is_closer = (new_reach < old_reach) & (other != vertex)
                nearest[other] = vertex if is_closer else old_nearest
                reach[other] = new_reach if is_closer else old_reach
        nodes[_TOP, vertex] = node
        nodes[_SIGN, vertex] = sign
        if vertex == nodes[_LAST_LEAF, node]:
            break
        vertex = nodes[_NEXT_LEAF, vertex]
    nodes[_SIGN, node] = sign
    nodes[_PARENT, node] = -1


@kernel
def _set_edge(nodes: Array, edge: int, node: int, inside: int, outside: int) -> None:
    """Record a node's edge of one kind: `_MATE`, `_ENTRY` or `_LINK`."""
    nodes[edge, node] = inside
    nodes[edge + 1, node] = outside


@kernel
def _edge_up(nodes: Array, node: int) -> np.int64:
    """Return the kind of edge that leads from a node of the tree towards the root."""
    return _MATE if nodes[_SIGN, node] == _OUTER else _ENTRY


@kernel
def _above(nodes: Array, node: int) -> int:
    """Return the next node on the way to the tree's root, or -1 at the root."""
    vertex = nodes[_edge_up(nodes, node) + 1, node]
    if vertex < 0:
        return -1
    return nodes[_TOP, vertex]


@kernel
def _child_around(nodes: Array, blossom: int, node: int) -> int:
    """Return the child of `blossom` that holds `node`."""
    while nodes[_PARENT, node] != blossom:
        node = nodes[_PARENT, node]
    return node
