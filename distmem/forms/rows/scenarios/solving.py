"""The maxima for a block of scenarios, and what a process keeps from one block to the next."""

from dataclasses import dataclass, field

import numpy as np

from distmem._stopping import on_own_thread
from distmem._types import Array, Columns
from distmem.forms.rows.lending import borrowed
from distmem.forms.rows.oracles import Oracles
from distmem.forms.rows.scenarios import knock_outs
from distmem.forms.rows.scenarios.block import ScenarioBlock
from distmem.forms.rows.scenarios.sharing import Memory, Sharing, alike
from distmem.geometry.optima import EMPTY
from distmem.geometry.scenarios.solver import ChangeSolver
from distmem.queries.block import Inputs
from distmem.queries.maximize import Maximize


@dataclass
class _Kept:
    """What a process keeps of one polytope."""

    idle: list[ChangeSolver] = field(default_factory=list)
    memory: Memory = field(default_factory=Memory)  # of the latest batch and direction
    stand_ins: Array | None = None

    def share(self, oracles: Oracles, block: ScenarioBlock, direction: Array, places: Array) -> None:
        """Answer scenarios of bounds that have one direction."""
        about = (block.query.batch, direction.tobytes())
        memory = self.memory
        if memory.about != about:
            memory = self.memory = Memory(about)

        bounds = block.bounds.take(places)
        if not block.query.points:  # a stand-in's weights are on other rows
            if self.stand_ins is None:
                self.stand_ins = knock_outs.stand_ins(oracles.lp_outline.rows, block.own.box(len(direction)))
            bounds = knock_outs.restated(bounds, self.stand_ins)
        Sharing(block, direction, places, bounds, memory).solve()


def _maximize(query: Maximize, oracles: Oracles, inputs: Inputs) -> Columns:
    changes = inputs.changes
    assert changes is not None
    has_only_bounds = changes.ratings is None and changes.loads is None
    if has_only_bounds and oracles.has_impossible_row:
        return {"value": np.full(inputs.size, -np.inf), "status": np.full(inputs.size, EMPTY)}
    setup = oracles.form.solver_setup
    with setup.lock:
        kept = setup.for_scenarios = setup.for_scenarios or _Kept()

    has_one_direction = len(inputs.x) == 1
    with borrowed(kept.idle, lambda: ChangeSolver(oracles.for_lps, oracles.lp_outline)) as solver:
        block = ScenarioBlock(query, oracles, solver, changes, inputs.size)
        for places in [np.arange(inputs.size)] if has_one_direction else alike(inputs.x):
            direction = inputs.x[0 if has_one_direction else places[0]]
            if has_only_bounds and len(places) > 1 and not solver.noise_may_decide:
                kept.share(oracles, block, direction, places)
            else:
                block.solve_each(direction, places)
    return block.columns


def maximize_under(query: Maximize, oracles: Oracles, inputs: Inputs) -> Columns:
    """Give the maxima of queries that each have a scenario. One direction may serve them all."""
    columns: Columns = on_own_thread(_maximize, query, oracles, inputs)  # or else HiGHS would get a thread for each LP
    return columns
