"""Edmonds' blossom algorithm on a complete graph, and an independent check of its duals.

One alternating tree is grown at a time. Nodes 0..n-1 are vertices and the rest are blossoms. A vertex's potential
is its own dual plus those of the blossoms around it, so an edge between two outermost nodes has slack
weight - potential - potential. Weights are even integers, which keeps every dual whole.
"""

import numpy as np
from numpy import ndarray as Array

from ..compiled import kernel

# Rows of the table of nodes. An edge takes two rows: its vertex inside the node, then the one outside.
# They are NumPy integers because Numba compiles a function afresh for every literal that it is passed.
_MATE, _ENTRY, _LINK = np.arange(0, 6, 2)
_PARENT, _NEXT_SIBLING, _FIRST_LEAF, _LAST_LEAF, _NEXT_LEAF, _TOP = range(6, 12)
_SIGN, _DUAL, _POTENTIAL, _NEAREST, _REACH = range(12, 17)
_INNER, _FREE, _OUTER = np.arange(-1, 2)
_FAR = 2**61


@kernel
def _set_edge(nodes: Array, edge: int, node: int, inside: int, outside: int) -> None:
    nodes[edge, node], nodes[edge + 1, node] = inside, outside


@kernel
def _label(nodes: Array, weights: Array, node: int, sign: int) -> None:
    """Make `node` outermost and give it a sign. Each vertex that turns outer is offered to all the others."""
    vertex = nodes[_FIRST_LEAF, node]
    nearest, reach = nodes[_NEAREST], nodes[_REACH]
    while True:
        if sign == _OUTER and nodes[_SIGN, vertex] != _OUTER:
            potential, row = nodes[_POTENTIAL, vertex], weights[vertex]
            for other in range(len(row)):
                offer = row[other] - potential
                closer = (offer < reach[other]) & (other != vertex)
                nearest[other], reach[other] = vertex if closer else nearest[other], offer if closer else reach[other]
        nodes[_TOP, vertex], nodes[_SIGN, vertex] = node, sign
        if vertex == nodes[_LAST_LEAF, node]:
            break
        vertex = nodes[_NEXT_LEAF, vertex]
    nodes[_SIGN, node], nodes[_PARENT, node] = sign, -1


@kernel
def _above(nodes: Array, node: int) -> int:
    vertex = nodes[(_MATE if nodes[_SIGN, node] == _OUTER else _ENTRY) + 1, node]
    return -1 if vertex < 0 else nodes[_TOP, vertex]


@kernel
def _shrink(nodes: Array, weights: Array, first: int, second: int) -> None:
    """Close the odd cycle through the tight edge between two outer vertices."""
    blossom, on_path = len(weights), np.zeros(nodes.shape[1], np.bool_)
    while nodes[_FIRST_LEAF, blossom] >= 0:
        blossom += 1
    node = nodes[_TOP, first]
    while node >= 0:
        on_path[node], node = True, _above(nodes, node)
    base = nodes[_TOP, second]
    while not on_path[base]:
        base = _above(nodes, base)
    for descending in range(2):
        node = nodes[_TOP, first if descending else second]
        while node != base:
            above, edge = _above(nodes, node), _MATE if nodes[_SIGN, node] == _OUTER else _ENTRY
            source = above if descending else node
            nodes[_NEXT_SIBLING, source] = node if descending else above
            _set_edge(nodes, _LINK, source, nodes[edge + descending, node], nodes[edge + 1 - descending, node])
            node = above
    nodes[_NEXT_SIBLING, nodes[_TOP, first]] = nodes[_TOP, second]
    _set_edge(nodes, _LINK, nodes[_TOP, first], first, second)
    _set_edge(nodes, _MATE, blossom, nodes[_MATE, base], nodes[_MATE + 1, base])
    nodes[_FIRST_LEAF, blossom], nodes[_DUAL, blossom], node = nodes[_FIRST_LEAF, base], 0, base
    while True:
        nodes[_PARENT, node], sibling = blossom, nodes[_NEXT_SIBLING, node]
        if sibling == base:
            break
        nodes[_NEXT_LEAF, nodes[_LAST_LEAF, node]], node = nodes[_FIRST_LEAF, sibling], sibling
    nodes[_LAST_LEAF, blossom] = nodes[_LAST_LEAF, node]
    _label(nodes, weights, blossom, _OUTER)


@kernel
def _child_around(nodes: Array, blossom: int, node: int) -> int:
    while nodes[_PARENT, node] != blossom:
        node = nodes[_PARENT, node]
    return node


@kernel
def _open(nodes: Array, blossom: int) -> Array:
    """Match the children of a blossom and free its number. Returns their cycle, from the base round to the base."""
    cycle, size = np.empty(nodes.shape[1], np.int64), 0
    cycle[0] = base = _child_around(nodes, blossom, nodes[_MATE, blossom])
    while size == 0 or cycle[size] != base:
        nodes[_PARENT, cycle[size]] = -1
        cycle[size + 1] = nodes[_NEXT_SIBLING, cycle[size]]
        size += 1
    _set_edge(nodes, _MATE, base, nodes[_MATE, blossom], nodes[_MATE + 1, blossom])
    for place in range(1, size, 2):
        inside, outside = nodes[_LINK, cycle[place]], nodes[_LINK + 1, cycle[place]]
        _set_edge(nodes, _MATE, cycle[place], inside, outside)
        _set_edge(nodes, _MATE, cycle[place + 1], outside, inside)
    nodes[_FIRST_LEAF, blossom] = -1
    return cycle[: size + 1]


@kernel
def _expand(nodes: Array, weights: Array, blossom: int) -> None:
    """Replace an inner blossom whose dual is zero by the even path from its entry to its base."""
    entry = _child_around(nodes, blossom, nodes[_ENTRY, blossom])
    cycle, place = _open(nodes, blossom), 0
    for child in cycle[1:]:
        _label(nodes, weights, child, _FREE)
    while cycle[place] != entry:
        place += 1
    _set_edge(nodes, _ENTRY, entry, nodes[_ENTRY, blossom], nodes[_ENTRY + 1, blossom])
    _label(nodes, weights, entry, _INNER)
    forward = place % 2
    step = 2 * forward - 1
    while cycle[place] != cycle[0]:
        outer, inner = cycle[place + step], cycle[place + 2 * step]
        link = outer if forward else inner
        _set_edge(nodes, _ENTRY, inner, nodes[_LINK + forward, link], nodes[_LINK + 1 - forward, link])
        _label(nodes, weights, outer, _OUTER)
        _label(nodes, weights, inner, _INNER)
        place += 2 * step


@kernel
def _advance_duals(nodes: Array, weights: Array) -> int:
    """Move the duals as far as they can go. Returns the vertex whose edge became tight, or the emptied blossom."""
    n, step, event = len(weights), _FAR, -1
    top, sign, potential, nearest, reach = nodes[_TOP], nodes[_SIGN], nodes[_POTENTIAL], nodes[_NEAREST], nodes[_REACH]
    for vertex in range(n):
        room = (reach[vertex] - potential[vertex]) >> (sign[vertex] == _OUTER)
        if room >= step or sign[vertex] == _INNER or nearest[vertex] < 0:
            continue
        if top[nearest[vertex]] == top[vertex]:
            # A blossom has swallowed this edge. Its slack was still a lower bound, so the search could wait till now.
            nearest[vertex], reach[vertex] = -1, _FAR
            for other in range(n):
                offer = weights[vertex, other] - potential[other]
                if (offer < reach[vertex]) & (sign[other] == _OUTER) & (top[other] != top[vertex]):
                    nearest[vertex], reach[vertex] = other, offer
            room = (reach[vertex] - potential[vertex]) >> 1
        if room < step and nearest[vertex] >= 0:
            step, event = room, vertex
    outermost = np.empty(nodes.shape[1] - n, np.bool_)
    for node in range(n, nodes.shape[1]):
        outermost[node - n] = (nodes[_FIRST_LEAF, node] >= 0) & (nodes[_PARENT, node] < 0)
        if outermost[node - n] and sign[node] == _INNER and nodes[_DUAL, node] < step:
            step, event = nodes[_DUAL, node], node
    for vertex in range(n):
        potential[vertex] += sign[vertex] * step
        reach[vertex] -= step
    for node in range(n, nodes.shape[1]):
        nodes[_DUAL, node] += outermost[node - n] * sign[node] * step
    return event


@kernel
def _match(nodes: Array, weights: Array, root: int) -> None:
    """Grow a tree from an unmatched vertex until it meets another, and flip the path between them."""
    for node in range(nodes.shape[1]):
        nodes[_SIGN, node], nodes[_NEAREST, node], nodes[_REACH, node] = _FREE, -1, _FAR
    _label(nodes, weights, root, _OUTER)
    while True:
        vertex = _advance_duals(nodes, weights)
        if vertex >= len(weights):
            _expand(nodes, weights, vertex)
            continue
        node, outer = nodes[_TOP, vertex], nodes[_NEAREST, vertex]
        if nodes[_SIGN, vertex] == _OUTER:
            _shrink(nodes, weights, outer, vertex)
        elif nodes[_MATE, node] >= 0:
            _set_edge(nodes, _ENTRY, node, vertex, outer)
            _label(nodes, weights, node, _INNER)
            _label(nodes, weights, nodes[_TOP, nodes[_MATE + 1, node]], _OUTER)
        else:
            break
    while True:
        former = nodes[_MATE + 1, nodes[_TOP, outer]]
        _set_edge(nodes, _MATE, nodes[_TOP, vertex], vertex, outer)
        _set_edge(nodes, _MATE, nodes[_TOP, outer], outer, vertex)
        if former < 0:
            return
        vertex, outer = nodes[_ENTRY, nodes[_TOP, former]], nodes[_ENTRY + 1, nodes[_TOP, former]]


@kernel
def _match_greedily(nodes: Array, weights: Array) -> None:
    """Raise each potential until an edge is tight, and take that edge if both ends are free."""
    potential = nodes[_POTENTIAL]
    for halved in range(1, -1, -1):
        for vertex in range(len(weights)):
            least, partner = _FAR, -1
            for other in range(len(weights)):
                offer = weights[vertex, other] // 2 if halved else weights[vertex, other] - potential[other]
                if other != vertex and (offer < least or (offer == least and nodes[_MATE, partner] >= 0)):
                    least, partner = offer, other
            potential[vertex] = least
            if not halved and nodes[_MATE, vertex] < 0 and nodes[_MATE, partner] < 0:
                _set_edge(nodes, _MATE, vertex, vertex, partner)
                _set_edge(nodes, _MATE, partner, partner, vertex)


@kernel
def is_optimal(weights: Array, mates: Array, potentials: Array, order: Array, spans: Array, duals: Array) -> bool:
    """Linear-programming duality, checked on every pair. Odd set s is order[spans[s, 0] : spans[s, 1]]."""
    n = len(weights)
    place, steps, leaving = np.empty(n, np.int64), np.zeros(n + 1, np.int64), np.zeros(len(duals), np.int64)
    for at in range(n):
        place[order[at]] = at
    for vertex in range(n):
        mate, shared = mates[vertex], 0
        if mate < 0 or mate == vertex or mates[mate] != vertex:
            return False
        for odd in range(len(duals)):
            if spans[odd, 0] <= place[vertex] < spans[odd, 1]:
                steps[spans[odd, 0]] += 2 * duals[odd]
                steps[spans[odd, 1]] -= 2 * duals[odd]
                leaving[odd] += not spans[odd, 0] <= place[mate] < spans[odd, 1]
        for at in range(n):
            other, shared, steps[at] = order[at], shared + steps[at], 0
            slack = weights[vertex, other] - potentials[vertex] - potentials[other] + shared
            if other != vertex and (slack < 0 or (other == mate and slack > 0)):
                return False
    sound = True
    for odd in range(len(duals)):
        sound &= duals[odd] >= 0 and leaving[odd] == 1
    return sound


def solve(weights: Array) -> tuple[Array, tuple[Array, ...]]:
    """Each vertex's mate in a minimum-weight perfect matching, and the duals that `is_optimal` takes."""
    n = len(weights)
    nodes = np.full((_REACH + 1, n + n // 2), -1, np.int64)
    nodes[[_FIRST_LEAF, _LAST_LEAF, _TOP], :n] = np.arange(n)
    _match_greedily(nodes, weights)
    for vertex in np.flatnonzero(nodes[_MATE, :n] < 0).tolist():
        if nodes[_MATE, nodes[_TOP, vertex]] < 0:
            _match(nodes, weights, vertex)

    order: list[int] = []
    for node in np.unique(nodes[_TOP, :n]).tolist():
        order.append(nodes[_FIRST_LEAF, node])
        while order[-1] != nodes[_LAST_LEAF, node]:
            order.append(nodes[_NEXT_LEAF, order[-1]])
    place = np.argsort(order)
    blossoms = n + np.flatnonzero(nodes[_FIRST_LEAF, n:] >= 0)
    spans = np.stack([place[nodes[_FIRST_LEAF, blossoms]], place[nodes[_LAST_LEAF, blossoms]] + 1], 1)
    duals = nodes[_POTENTIAL, :n], np.array(order), spans, nodes[_DUAL, blossoms]

    closed = blossoms[nodes[_PARENT, blossoms] < 0].tolist()
    while closed:
        closed += [child for child in _open(nodes, closed.pop())[1:].tolist() if child >= n]
    return nodes[_MATE + 1, :n], duals
