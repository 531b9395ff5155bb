"""The dual simplex method, for LPs in which most coordinates rest on a bound, and few rows bind.

A *constraint* is a coordinate or a row, and lies between two sides. The coordinates come first. A basis has d *slots*,
each of which holds one constraint at a side. A coordinate that no slot holds is *free*, and its *edge* says how it
moves with each slot's side. Only those edges are kept, so a step costs d times the number of rows that bind.

New sides leave a basis's weights as they are. So each LP starts from the basis of the one before it.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.optima import EMPTY, OPTIMAL, UNPROVED
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import greater

_PRECISION = 2.0**-47  # of the sum of a point's sizes: a constraint that is missed by less holds
_LEAST_PIVOT = 1e-11  # of the greatest that a step could take. A smaller one is taken for noise
_LEAST_WEIGHT = 2.0**-47  # of the greatest weight, likewise
_MOST_WARM_STEPS = 2000  # after these the next LP starts afresh, so that the rounding in the edges cannot grow
_STEPS_EACH = 4  # for each constraint: the budget of one LP, lest it cycle for ever
_LEAST_STEPS = 50


class Programs(NamedTuple):
    """Some LPs on the same rows. Each entry of A and of the objectives is at most about 1."""

    A: Array
    columns: Array  # the transpose of A
    objectives: Array
    tilted: Array  # the objectives, moved a little at random so that no two weights tie
    lower: Array  # (LPs, constraints). Every coordinate has two finite sides
    upper: Array


class Answers(NamedTuple):
    """What is claimed of each LP."""

    status: Array
    point: Array
    constraints: Array  # (LPs, d + 1): those in the slots, and then the one that a conflict could not bring in
    weights: Array  # on those. One that is positive is on the upper side


class Basis(NamedTuple):
    """A basis, with the point that it gives."""

    held: Array  # the constraint in each slot
    at_upper: Array  # a mask of the slots
    weights: Array  # of the slots, for the tilted objective
    slot_of: Array  # for each constraint, or -1
    edges: Array  # (d, d), by coordinate and slot
    values: Array  # of all the constraints, so they begin with the point


class Scratch(NamedTuple):
    """Working arrays, each of length d."""

    vector: Array
    shares: Array
    slots: Array
    numbers: Array


@inner
def _add(out: Array, factor: float, vector: Array) -> None:
    for k in range(len(vector)):
        out[k] += factor * vector[k]


@inner
def _start_afresh(programs: Programs, lp: int, basis: Basis) -> None:
    """Put each coordinate in its own slot, on the side that the objective prefers."""
    for constraint in range(len(basis.values)):
        basis.slot_of[constraint] = -1
        basis.values[constraint] = 0
    for j in range(len(basis.held)):
        basis.held[j] = j
        basis.slot_of[j] = j
        basis.weights[j] = programs.tilted[lp, j]
        basis.at_upper[j] = programs.tilted[lp, j] > 0


@inner
def _side(programs: Programs, lp: int, basis: Basis, slot: int) -> float:
    constraint = basis.held[slot]
    return float(programs.upper[lp, constraint] if basis.at_upper[slot] else programs.lower[lp, constraint])


@inner
def _suits(programs: Programs, lp: int, basis: Basis) -> bool:
    """Return whether an LP can start from the basis of the one before it."""
    for j in range(len(basis.held)):
        if programs.tilted[lp, j] != programs.tilted[lp - 1, j] or abs(_side(programs, lp, basis, j)) == np.inf:
            return False
    return True


@inner
def _move_to_sides(programs: Programs, lp: int, basis: Basis, scratch: Scratch) -> None:
    """Move the point so that every slot's constraint is at its side."""
    d = len(basis.held)
    values = basis.values
    n_rows = 0
    for slot in range(d):
        j = basis.held[slot]
        side = _side(programs, lp, basis, slot)
        if j >= d:
            scratch.slots[n_rows] = slot
            n_rows += 1
        elif values[j] != side:
            _add(values[d:], side - values[j], programs.columns[j])
            values[j] = side

    for k in range(n_rows):
        slot = scratch.slots[k]
        scratch.numbers[k] = _side(programs, lp, basis, slot) - values[basis.held[slot]]
    for j in range(d):
        if basis.slot_of[j] < 0:
            step = 0.0
            for k in range(n_rows):
                step += basis.edges[j, scratch.slots[k]] * scratch.numbers[k]
            _add(values[d:], step, programs.columns[j])
            values[j] += step


@inner
def _sum_afresh(programs: Programs, basis: Basis) -> None:
    """Work out the rows' values from the point, without the rounding of the steps that led there."""
    d = len(basis.held)
    for constraint in range(d, len(basis.values)):
        basis.values[constraint] = 0
    for j in range(d):
        if basis.values[j]:
            _add(basis.values[d:], basis.values[j], programs.columns[j])


@inner
def _most_missed(programs: Programs, lp: int, basis: Basis) -> tuple[int, float]:
    """Return the constraint that is missed most, or -1; and by how much more than its tolerance."""
    size = 0.0
    for j in range(len(basis.held)):
        size += abs(basis.values[j])
    worst = -1
    most = _PRECISION * size
    for constraint in range(len(basis.values)):
        value = basis.values[constraint]
        miss = greater(value - programs.upper[lp, constraint], programs.lower[lp, constraint] - value)
        if miss > most and basis.slot_of[constraint] < 0:
            worst = constraint
            most = miss
    return worst, most - _PRECISION * size


@inner
def _set_vector(programs: Programs, constraint: int, sign: float, vector: Array) -> None:
    """Set a vector to a constraint's coefficients, times a sign."""
    d = len(vector)
    for j in range(d):
        vector[j] = sign * programs.A[constraint - d, j] if constraint >= d else 0.0
    if constraint < d:
        vector[constraint] = sign


@inner
def _express(basis: Basis, vector: Array, shares: Array) -> None:
    """Set the shares with which the slots' constraints sum to a vector."""
    d = len(vector)
    for slot in range(d):
        shares[slot] = vector[basis.held[slot]] if basis.held[slot] < d else 0.0
    for j in range(d):
        if basis.slot_of[j] < 0 and vector[j]:
            _add(shares, vector[j], basis.edges[j])


@inner
def _leaving_slot(programs: Programs, lp: int, basis: Basis, miss: float, scratch: Scratch) -> int:
    """Return the slot that gives way to the constraint which `scratch.shares` expresses, or -1 for a conflict.

    Slots give way in the order in which their weights run out. One that can cross to its other side, and still leave
    some of the miss, does that instead. Without a slot that gives way, none crosses.
    """
    shares = scratch.shares
    greatest = 0.0
    for slot in range(len(shares)):
        greatest = greater(greatest, abs(shares[slot]))
    count = 0
    for slot in range(len(shares)):
        if (shares[slot] if basis.at_upper[slot] else -shares[slot]) > _LEAST_PIVOT * greatest:
            scratch.slots[count] = slot
            scratch.numbers[count] = greater(basis.weights[slot] / shares[slot], 0.0)
            count += 1

    for n_crossing in range(count):
        first = n_crossing
        least = scratch.numbers[first]
        for k in range(n_crossing + 1, count):
            if scratch.numbers[k] < least:
                first = k
                least = scratch.numbers[k]
        slot = scratch.slots[first]
        constraint = basis.held[slot]
        miss -= abs(shares[slot]) * (programs.upper[lp, constraint] - programs.lower[lp, constraint])
        if miss <= 0:
            for k in range(n_crossing):
                basis.at_upper[scratch.slots[k]] = not basis.at_upper[scratch.slots[k]]
            return int(slot)
        scratch.slots[first] = scratch.slots[n_crossing]
        scratch.numbers[first] = scratch.numbers[n_crossing]
        scratch.slots[n_crossing] = slot
    return -1


@inner
def _exchange(basis: Basis, slot: int, constraint: int, sign: float, shares: Array) -> None:
    """Put a constraint in a slot, at its upper side if the sign is 1. `shares` expresses it, times that sign."""
    d = len(shares)
    leaving = basis.held[slot]
    if leaving < d:
        for other in range(d):
            basis.edges[leaving, other] = 0
        basis.edges[leaving, slot] = 1
    basis.slot_of[leaving] = -1
    basis.slot_of[constraint] = slot
    basis.held[slot] = constraint
    basis.at_upper[slot] = sign > 0

    weight = greater(basis.weights[slot] / shares[slot], 0.0)
    _add(basis.weights, -weight, shares)
    basis.weights[slot] = sign * weight
    for j in range(d):
        if basis.slot_of[j] < 0 and basis.edges[j, slot]:
            factor = basis.edges[j, slot] / shares[slot]
            _add(basis.edges[j], -factor, shares)
            basis.edges[j, slot] = sign * factor


@inner
def _write_weights(programs: Programs, basis: Basis, scratch: Scratch, weights: Array) -> None:
    """Set the weights with which the slots' constraints sum to `scratch.vector`. A second turn refines them."""
    d = len(basis.held)
    rest = scratch.vector
    for slot in range(d):
        weights[slot] = 0
    for _ in range(2):
        _express(basis, rest, scratch.shares)
        for slot in range(d):
            weights[slot] += scratch.shares[slot]
            if basis.held[slot] < d:
                rest[basis.held[slot]] -= scratch.shares[slot]
            else:
                _add(rest, -scratch.shares[slot], programs.A[basis.held[slot] - d])

    greatest = 0.0
    for slot in range(d):
        greatest = greater(greatest, abs(weights[slot]))
    for slot in range(d):
        if abs(weights[slot]) < _LEAST_WEIGHT * greatest:
            weights[slot] = 0


@inner
def _solve(programs: Programs, lp: int, basis: Basis, scratch: Scratch, answers: Answers) -> int:
    """Take steps until an LP is optimal or has a conflict, or its budget is spent. Return their number.

    `scratch.vector` is left as what the slots' weights must sum to.
    """
    d = len(basis.held)
    answers.status[lp] = UNPROVED
    answers.constraints[lp, d] = 0
    answers.weights[lp, d] = 0
    is_fresh = False
    budget = _LEAST_STEPS + _STEPS_EACH * len(basis.values)
    for step in range(budget):
        _move_to_sides(programs, lp, basis, scratch)
        constraint, miss = _most_missed(programs, lp, basis)
        if constraint < 0 and is_fresh:
            answers.status[lp] = OPTIMAL
            for j in range(d):
                scratch.vector[j] = programs.objectives[lp, j]
            return step
        is_fresh = constraint < 0
        if is_fresh:
            _sum_afresh(programs, basis)
            continue

        sign = 1.0 if basis.values[constraint] > programs.upper[lp, constraint] else -1.0
        _set_vector(programs, constraint, sign, scratch.vector)
        _express(basis, scratch.vector, scratch.shares)
        slot = _leaving_slot(programs, lp, basis, miss, scratch)
        if slot < 0:
            answers.status[lp] = EMPTY
            answers.constraints[lp, d] = constraint
            answers.weights[lp, d] = sign
            _set_vector(programs, constraint, -sign, scratch.vector)
            return step
        _exchange(basis, slot, constraint, sign, scratch.shares)
    return budget + _MOST_WARM_STEPS


@kernel
def solve_in_turn(programs: Programs, basis: Basis, scratch: Scratch, answers: Answers, stop: Array) -> None:
    """Solve each LP, from the basis of the one before it where that can be done. It ends once `stop[0]` is set."""
    n_warm_steps = _MOST_WARM_STEPS
    for lp in range(len(answers.status)):
        if stop[0]:
            return
        if n_warm_steps >= _MOST_WARM_STEPS or not _suits(programs, lp, basis):
            _start_afresh(programs, lp, basis)
            n_warm_steps = 0
        n_warm_steps += _solve(programs, lp, basis, scratch, answers)
        _write_weights(programs, basis, scratch, answers.weights[lp])
        for j in range(len(basis.held)):
            answers.point[lp, j] = basis.values[j]
            answers.constraints[lp, j] = basis.held[j]
