"""A k-d tree that can skip a row's own component, which library trees cannot.

Rows are sorted so that each leaf is `LEAF` of them in a row. A leaf's rows search together, one to a SIMD lane, so that
a box is tested against all of them, and a leaf scanned for one of them, in a few instructions. A set of lanes is an
integer with a bit for each.

Nodes count from 1, and node v has the children 2v and 2v + 1 unless it is a leaf. Beside the arrays of `lists.py`:

    spans (nodes, 2)          Where each node's rows start and stop.
    boxes (nodes, d, 2)       Their least and greatest value in each column.
    blocks (leaves, d, LEAF)  The points leaf by leaf, with a lane for each row.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy import ndarray as Array

from ...compiled import inlined, intrinsic, kernel, popcount, trailing_zeros
from .lists import SQUARES, exact_cost, insert, is_taken

LEAF = 16
# Sums here are not in the order of `exact_cost`, and may round the other way.
_SLACK = 1 + 1e-14
# A search holds at most one node for each level, and one more.
_STACK_SIZE = 128


def node_count(n: int) -> int:
    """Return the length that arrays of nodes need for n rows."""
    levels_below_root = ((n - 1) // LEAF).bit_length()
    return 2 << levels_below_root


@inlined
def _quickselect(values: Array, order: Array, low: int, high: int, middle: int) -> None:
    """Rearrange values[low:high], and `order` with them, so that none before `middle` exceeds any from there on.

    No branch of the inner loop depends on a value.
    """
    while high - low > 1:
        first = values[low]
        second = values[(low + high) // 2]
        third = values[high - 1]
        pivot = max(min(first, second), min(max(first, second), third))
        # Values below the pivot go before `split`. If there are none, a second pass puts its equals there.
        split = low
        for with_equals in range(2):
            for place in range(np.uint64(low), np.uint64(high)):
                value = values[place]
                row = order[place]
                front = np.uint64(split)
                front_value = values[front]
                front_row = order[front]
                values[place] = front_value
                order[place] = front_row
                values[front] = value
                order[front] = row
                split += (value < pivot) | (with_equals & (value == pivot))
            if split > low:
                break
        if middle >= split:
            low = split
        elif with_equals:
            return
        else:
            high = split


@kernel
def build(points: Array, order: Array, spans: Array, boxes: Array, top: int, levels: int) -> None:
    """Split so many `levels` from the node `top` down, at the median of each node's widest column.

    This fills `spans` and `boxes`, and rearranges the rows in `order` (n,).
    """
    values = np.empty(len(points))
    for level in range(levels):
        for node in range(top << level, min((top + 1) << level, len(spans))):
            start = spans[node, 0]
            stop = spans[node, 1]
            widest = 0
            for column in range(points.shape[1]):
                least = np.inf
                most = -np.inf
                for place in range(np.uint64(start), np.uint64(stop)):
                    value = np.float64(points[np.uint32(order[place]), column])
                    least = min(least, value)
                    most = max(most, value)
                boxes[node, column, 0] = least
                boxes[node, column, 1] = most
                if most - least > boxes[node, widest, 1] - boxes[node, widest, 0]:
                    widest = column
            if stop - start <= LEAF:
                continue

            for place in range(np.uint64(start), np.uint64(stop)):
                values[place] = points[np.uint32(order[place]), widest]
            # The left child gets whole leaves: half of them, rounded up.
            middle = start + LEAF * ((stop - start + 2 * LEAF - 1) // (2 * LEAF))
            _quickselect(values, order, start, stop, middle)
            spans[2 * node, 0] = start
            spans[2 * node, 1] = middle
            spans[2 * node + 1, 0] = middle
            spans[2 * node + 1, 1] = stop


@kernel
def find_node_components(spans: Array, component: Array, node_component: Array) -> None:
    """Write into `node_component` (nodes,) the component of each node's rows, or -1 if they have several."""
    for node in range(len(spans) - 1, 0, -1):
        start = spans[node, 0]
        stop = spans[node, 1]
        if stop - start > LEAF:
            shared = node_component[2 * node]
            is_shared = node_component[2 * node + 1] == shared
        else:
            shared = component[start]
            is_shared = True
            for row in range(start, stop):
                is_shared &= component[row] == shared
        node_component[node] = shared if is_shared else -1


@inlined
def _opening_limit(sums: Array, hits: int, listed: int) -> float:
    """Return a cost that `listed` of the lanes `hits` do not exceed. It spares the insertions that would not last."""
    limit = np.inf
    for lane in range(LEAF):
        no_farther = _at_most(_address(sums, 0), sums[lane]) & hits
        is_enough = popcount(np.uint64(no_farther)) >= listed
        limit = min(limit, sums[lane] if is_enough else np.inf)
    return limit * _SLACK


@inlined
def _is_right_nearer(boxes: Array, node: int, home: int) -> bool:
    """Return whether the centre of the node's right child is nearer than the left one's to that of the leaf `home`."""
    lead = 0.0
    for column in range(boxes.shape[1]):
        middle = boxes[home, column, 0] + boxes[home, column, 1]
        left = boxes[2 * node, column, 0] + boxes[2 * node, column, 1] - middle
        right = boxes[2 * node + 1, column, 0] + boxes[2 * node + 1, column, 1] - middle
        lead += left * left - right * right
    return lead > 0


@kernel
def search(
    leaves: Array,
    is_wanted: Array,
    points: Array,
    blocks: Array,
    kind: int,
    spans: Array,
    boxes: Array,
    node_component: Array,
    component: Array,
    best: Array,
    taken_start: Array,
    taken: Array,
    ranks: Array,
    neighbours: Array,
    costs: Array,
    floor: Array,
) -> None:
    """Give exact lists to the wanted rows of the nodes `leaves`, looking no farther than their component's best yet."""
    listed = costs.shape[1]
    stack = np.empty(_STACK_SIZE, np.int64)
    terms = np.empty(points.shape[1])
    # For each row of the leaf that searches: its component, the highest cost that it still wants, that limit with
    # slack, and its cost to a box.
    owners = np.empty(LEAF, np.int32)
    limits = np.empty(LEAF)
    reaches = np.empty(LEAF)
    bounds = np.empty(LEAF)
    # For each row of the leaf that is scanned: its cost, but for rounding.
    sums = np.empty(LEAF)
    for home in leaves:
        start = spans[home, 0]
        stop = spans[home, 1]
        for lane in range(LEAF):
            row = start + lane
            # A lane that does not search wants no cost at all.
            limits[lane] = -1.0
            if row < stop and is_wanted[row]:
                limits[lane] = best[component[row]]
                owners[lane] = component[row]
                for place in range(listed):
                    neighbours[row, place] = row
                    costs[row, place] = np.inf
            reaches[lane] = limits[lane] * _SLACK

        # Visit the leaf itself, and then the sibling of each node on the way to the root.
        ancestor = home
        stack[0] = home
        depth = 1
        while depth or ancestor > 1:
            if not depth:
                stack[0] = ancestor ^ 1
                ancestor //= 2
                depth = 1
            depth -= 1
            node = stack[depth]
            is_one_component = node_component[node] >= 0
            if is_one_component and node_component[node] == node_component[home]:
                continue

            # The seekers are the lanes that could find an edge in this node.
            _box_costs(bounds, blocks, start // LEAF, boxes, node, kind == SQUARES)
            seekers = _at_most(_address(bounds, 0), _address(reaches, 0))
            if is_one_component:
                for lane in range(LEAF):
                    seekers &= ~((owners[lane] == node_component[node]) << lane)
            if not seekers:
                continue
            first = spans[node, 0]
            size = spans[node, 1] - first
            if size > LEAF:
                nearer = 2 * node + _is_right_nearer(boxes, node, home)
                stack[depth] = nearer ^ 1
                stack[depth + 1] = nearer
                depth += 2
                continue

            # Scan this leaf for each seeker. The hits are its lanes within the seeker's reach.
            while seekers:
                seeker = trailing_zeros(seekers)
                seekers &= seekers - 1
                row = start + seeker
                limit = limits[seeker]
                _point_costs(sums, blocks, first // LEAF, points, row, kind == SQUARES)
                hits = _at_most(_address(sums, 0), reaches[seeker]) & ((1 << size) - 1)
                if limit == np.inf and not len(taken):
                    for lane in range(size):
                        hits &= ~((component[first + lane] == owners[seeker]) << lane)
                    limit = _opening_limit(sums, hits, listed)
                    hits &= _at_most(_address(sums, 0), limit * _SLACK)
                while hits:
                    hit = trailing_zeros(hits)
                    hits &= hits - 1
                    other = first + hit
                    if sums[hit] > limit * _SLACK or component[other] == owners[seeker]:
                        continue
                    # One or two terms have only one sum.
                    cost = sums[hit] if len(terms) < 3 else exact_cost(points, row, other, kind, terms)
                    if cost <= limit and not (len(taken) and is_taken(taken_start, taken, row, other)):
                        insert(neighbours, costs, ranks, row, other, cost)
                        limit = min(limit, costs[row, listed - 1])
                limits[seeker] = limit
                reaches[seeker] = limit * _SLACK

        for row in range(start, stop):
            if is_wanted[row]:
                floor[row] = limits[row - start]
                best[component[row]] = min(best[component[row]], costs[row, 0])


# The SIMD instructions follow. Numba leaves loops of `LEAF` steps scalar, at three times the cost.
#
# The intrinsics take addresses, so they need only llvmlite and nothing of how Numba lays out an array. Every array must
# be contiguous, and be used again after the call, or Numba may free it first.

_VECTOR = ir.VectorType(ir.DoubleType(), LEAF)
_ZEROS = _VECTOR(None)
_INDEX = ir.IntType(64)


@inlined
def _address(array: Array, index: int) -> Any:
    """Return the address of array[index]."""
    return types.intp(array.ctypes.data) + index * array.strides[0]


@inlined
def _point_costs(sums: Array, blocks: Array, block: int, points: Array, row: int, is_squared: bool) -> None:
    """Write into `sums` the cost from each lane of blocks[block] to points[row]."""
    _sum_to_point(_address(sums, 0), _address(blocks, block), _address(points, row), blocks.shape[1], is_squared)


@inlined
def _box_costs(sums: Array, blocks: Array, block: int, boxes: Array, node: int, is_squared: bool) -> None:
    """Write into `sums` the cost from each lane of blocks[block] to the nearest point of boxes[node]."""
    _sum_to_box(_address(sums, 0), _address(blocks, block), _address(boxes, node), blocks.shape[1], is_squared)


@intrinsic
def _at_most(typing_context: Any, sums: Any, limits: Any) -> tuple:
    """Return the lanes at the address `sums` that do not exceed one float, or their own limits at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _load(builder, arguments[0], _VECTOR, _INDEX(0))
        if limits == types.float64:
            highest = _broadcast(builder, arguments[1])
        else:
            highest = _load(builder, arguments[1], _VECTOR, _INDEX(0))
        is_within = builder.fcmp_ordered("<=", values, highest)
        return builder.zext(builder.bitcast(is_within, ir.IntType(LEAF)), _INDEX)

    return types.int64(types.intp, limits), emit


def _pointer(builder: Any, address: Any, kind: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])


def _load(builder: Any, address: Any, kind: Any, index: Any) -> Any:
    return builder.load(_pointer(builder, address, kind, index), align=8)


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_ZEROS, value, _INDEX(0))
    all_from_first = ir.VectorType(ir.IntType(32), LEAF)(None)
    return builder.shuffle_vector(first, first, all_from_first)


def _load_into_lanes(builder: Any, address: Any, index: Any) -> Any:
    return _broadcast(builder, _load(builder, address, ir.DoubleType(), index))


def _clamp_to_box(builder: Any, values: Any, box: Any, column: Any) -> Any:
    """Return, for each lane's value in this column, the nearest one inside the box."""
    index = builder.mul(column, _INDEX(2))
    least = _load_into_lanes(builder, box, index)
    most = _load_into_lanes(builder, box, builder.add(index, _INDEX(1)))
    values = builder.select(builder.fcmp_ordered("<", values, least), least, values)
    return builder.select(builder.fcmp_ordered(">", values, most), most, values)


def _cost_intrinsic(to_box: bool) -> Any:
    """Return an intrinsic that sums each lane's gaps to a point or a box, over `width` columns, at least one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums, block, target, width, is_squared = arguments
        before = builder.block
        loop = builder.append_basic_block()
        after = builder.append_basic_block()
        builder.branch(loop)

        builder.position_at_end(loop)
        column = builder.phi(_INDEX)
        subtotal = builder.phi(_VECTOR)
        values = _load(builder, block, _VECTOR, column)
        if to_box:
            gaps = builder.fsub(values, _clamp_to_box(builder, values, target, column))
        else:
            gaps = builder.fsub(values, _load_into_lanes(builder, target, column))
        absolute = builder.select(builder.fcmp_ordered("<", gaps, _ZEROS), builder.fneg(gaps), gaps)
        terms = builder.select(is_squared, builder.fmul(gaps, gaps), absolute)
        total = builder.fadd(subtotal, terms)
        next_column = builder.add(column, _INDEX(1))
        column.add_incoming(_INDEX(0), before)
        column.add_incoming(next_column, loop)
        subtotal.add_incoming(_ZEROS, before)
        subtotal.add_incoming(total, loop)
        builder.cbranch(builder.icmp_signed("<", next_column, width), loop, after)

        builder.position_at_end(after)
        builder.store(total, _pointer(builder, sums, _VECTOR, _INDEX(0)), align=8)

    @intrinsic
    def costs(typing_context: Any, sums: Any, block: Any, target: Any, width: Any, is_squared: Any) -> tuple:
        return types.void(types.intp, types.intp, types.intp, types.int64, types.boolean), emit

    return costs


_sum_to_point = _cost_intrinsic(to_box=False)
_sum_to_box = _cost_intrinsic(to_box=True)
