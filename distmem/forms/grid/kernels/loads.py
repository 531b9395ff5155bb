"""The loop that works out what each scenario's loads add to a grid's flows."""

from typing import NamedTuple

from distmem._types import Array
from distmem.forms.grid.kernels.flows import SumProgram, clear, run_inline
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.records import FlatTable
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import lesser


class BusPrograms(NamedTuple):
    """The programs of `Network` that turn further injections at the buses into flows, in the order of their use."""

    seeds: SumProgram
    solve: SumProgram
    to_flows: SumProgram
    references: Array  # the buses whose own injections the last flows lack, since those say what they make up


class NewLoads(NamedTuple):
    """A table with a row for each scenario, and what each of its columns replaces."""

    table: FlatTable
    buses: Array  # -1 for one that is dead
    demands: Array


@kernel
def shift_flows(
    programs: BusPrograms, loads: NewLoads, wanted: Array, injections: Array, work: Array, flows: Array, out: Array
) -> None:
    """Set `out[k, scenario]` to what that scenario adds to the flow `wanted[k]`. The other arrays are scratch."""
    table = loads.table
    count = out.shape[1]
    for first in range(0, count, LANES):
        n_lanes = lesser(LANES, count - first)
        clear(injections)
        for column in range(table.n_columns):
            if loads.buses[column] >= 0:
                for lane in range(n_lanes):
                    load = table.cells[(first + lane) * table.down + column * table.across]
                    injections[loads.buses[column], lane] += loads.demands[column] - load

        run_inline(programs.seeds, injections, work)
        run_inline(programs.solve, work, work)
        run_inline(programs.to_flows, work, flows)
        for k in range(len(programs.references)):
            for lane in range(LANES):
                flows[len(flows) - len(programs.references) + k, lane] -= injections[programs.references[k], lane]

        for k in range(len(wanted)):
            for lane in range(n_lanes):
                out[k, first + lane] = flows[wanted[k], lane]
