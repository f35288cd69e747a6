"""Compiled loops for graphs with equal rows or equal lengths."""

import numpy as np
from numpy import ndarray as Array

from ...compiled import inlined, kernel
from .lists import edge_key, root_of

# The multiplier of Fibonacci hashing: 2^64 over the golden ratio.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def number_rows(words: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct value in `words` (n, d), and for each row the number of its value."""
    # A hash table with linear probing, which stays less than half full.
    bits = int(np.log2(len(words))) + 2
    table = np.full(1 << bits, -1)
    firsts = np.empty(len(words), np.int64)
    values = np.empty(len(words), np.int64)
    count = 0
    for row in range(len(words)):
        hashed = np.uint64(0)
        for word in words[row]:
            hashed = ((hashed >> np.uint64(32)) ^ hashed ^ np.uint64(word)) * _HASH_MULTIPLIER
        slot = np.int64(hashed >> np.uint64(64 - bits))
        while table[slot] >= 0 and _rows_differ(words, firsts[table[slot]], row):
            slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot] = count
            firsts[count] = row
            count += 1
        values[row] = table[slot]
    return firsts[:count], values


@inlined
def _rows_differ(words: Array, first: int, second: int) -> bool:
    found = False
    for column in range(words.shape[1]):
        found |= words[first, column] != words[second, column]
    return found


@kernel
def kruskal(edges: Array, n: int) -> Array:
    """Return, for each of the `edges` (m, 2) among n nodes in turn, whether it joins two components."""
    parent = np.arange(n)
    joins = np.zeros(len(edges), np.bool_)
    for edge in range(len(edges)):
        first = root_of(parent, edges[edge, 0])
        second = root_of(parent, edges[edge, 1])
        parent[first] = second
        joins[edge] = first != second
    return joins


@kernel
def linkage_order(edges: Array, lengths: Array, n: int) -> tuple[Array, Array]:
    """Return the n rows in an order that keeps each single-linkage cluster together, and the gap after each.

    `edges` (m, 2) are those of a forest, shortest first. The longest edge on the path between two rows is the largest
    gap between their places.
    """
    # Each cluster is a linked list that starts at its root.
    parent = np.arange(n)
    last = np.arange(n)
    following = np.full(n, -1)
    gap_after = np.full(n, np.inf)
    for edge in range(len(edges)):
        first = root_of(parent, edges[edge, 0])
        second = root_of(parent, edges[edge, 1])
        following[last[first]] = second
        gap_after[last[first]] = lengths[edge]
        parent[second] = first
        last[first] = last[second]

    order = np.empty(n, np.int64)
    place = 0
    for root in range(n):
        if parent[root] != root:
            continue
        row = root
        while row >= 0:
            order[place] = row
            row = following[row]
            place += 1
    return order, gap_after[order]


@kernel
def first_edges(pairs: Array, members: Array, starts: Array) -> Array:
    """Return, for each of the `pairs` (m, 2) of sets, the edge of least key between them, as positions (m, 2).

    Set s is members[starts[s] : starts[s + 1]], rising. The least key joins the closest positions, so one walk through
    both sets in step finds it.
    """
    ranks = np.arange(len(members))
    edges = np.empty((len(pairs), 2), np.int64)
    for pair in range(len(pairs)):
        left = starts[pairs[pair, 0]]
        left_stop = starts[pairs[pair, 0] + 1]
        right = starts[pairs[pair, 1]]
        right_stop = starts[pairs[pair, 1] + 1]
        least = len(members) ** 2
        while left < left_stop and right < right_stop:
            first = members[left]
            second = members[right]
            key = edge_key(ranks, first, second)
            if key < least:
                least = key
                edges[pair, 0] = first
                edges[pair, 1] = second
            left += first < second
            right += second < first
    return edges
