"""A grid's build: keep the case, work out what each contingency does, and sort each line's pairs.

Workers take ranges of lines.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from distmem._progress import Stage
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import HERE, Runner, runner_for
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.forms.grid import couplings
from distmem.forms.grid.editing import edited, numbering_of
from distmem.forms.grid.effects import EffectFinder, Loss, listed_losses
from distmem.forms.grid.kernels.records import Couplings
from distmem.forms.grid.kernels.sieve import REST_HIGH, REST_LOW, REST_WEIGHT
from distmem.forms.grid.naming import GridNames
from distmem.forms.grid.network import Network
from distmem.forms.grid.pairs import LineMeasures, SortedPairs, measure, mend_norms, sort_pairs
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.grid.stored import COMPOUNDS, SPLITS, read_failures, read_model, write_source
from distmem.forms.header import header_fields
from distmem.forms.options import BuildOptions
from distmem.store.attempt import write_store
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import CONTINGENCIES

# A pair is not kept if its weight is below this share of its line's rating. A higher share makes the store smaller,
# and has searches work out more tails. It changes no answer.
LEAST_WEIGHT = 0.01
_LEAST_WEIGHT_OF_MANY = 0.02  # the share for a grid with `_MANY_PAIRS` or more, where the store's size matters most
LEAST_WEIGHT_OF_DOUBLES = 0.05  # the share under "n-2", whose coupled doubles move many lines a little
_MANY_PAIRS = 1e9
LINES_PER_TASK = 4096  # each task factorises the grid anew, which costs as much as some 500 lines do
_COMMON_QUANTILE = 0.75  # of the ratings. One above it may be far more than its line ever carries
_Sizes = tuple[int, int]  # the numbers of a grid's coordinates and of its case's branches


def _measure_lines(contents: Contents, sizes: _Sizes, number: int, lines: Array) -> Done:
    """Measure one range of lines, as a task. Its value is their norms and their detours."""
    norms, detours = measure(Network(read_model(contents), sizes[0]), lines)
    return Done([norms.tolist(), detours.tolist()], contents.fresh())


def _couple_lines(contents: Contents, sizes: _Sizes, number: int, lines: Array) -> Done:
    """Write the couplings of one range of lines, as a task. Its value is the lines of their coupled doubles."""
    found, coupled = couplings.couple(read_failures(contents, *sizes), contents.read_tuple("own", LineMeasures), lines)
    written = contents.fresh()
    written.write_group(f"doubles/{number}")
    written.write_tuple(f"doubles/{number}", found)
    return Done(coupled.tolist(), written)


def _spread_lines(n_ranges: int, contents: Contents, sizes: _Sizes, number: int, lines: Array) -> Done:
    """Write how far doubles can move the norms of one range of lines, as a task."""
    norms = np.concatenate([contents.read_tuple(f"doubles/{each}", Couplings).norms for each in range(n_ranges)])
    written = contents.fresh()
    written.write(f"doubles/{number}/spreads", couplings.spreads(read_failures(contents, *sizes), norms, lines))
    return Done(None, written)


def _bounds(norms: Array, counts: Array, pairs: SortedPairs, rest: Array) -> Array:
    """Return the facts `LOW` to `TAIL` of each line, from its own norm, its kept pairs, and the bounds on the rest."""
    tail_low = np.minimum(np.sqrt(rest[:, REST_LOW]), norms)
    tail_high = np.sqrt(rest[:, REST_HIGH])
    is_pair = ~np.isnan(pairs.norms)
    line_of_pair = np.repeat(np.arange(len(counts)), counts)[is_pair]
    low = tail_low.copy()
    np.minimum.at(low, line_of_pair, pairs.norms[is_pair])
    high = tail_high.copy()
    np.maximum.at(high, line_of_pair, pairs.norms[is_pair])
    return np.column_stack([low, high, tail_low, tail_high, rest[:, REST_WEIGHT]])


def _sort_outages(least: float, contents: Contents, sizes: _Sizes, number: int, lines: Array) -> Done:
    """Write the pairs that one range of lines keeps, and bounds on their others, as a task."""
    failures = read_failures(contents, *sizes)
    measures = contents.read_tuple("own", LineMeasures)
    limited = np.flatnonzero(np.isfinite(failures.network.model.ratings[lines, 1]))

    counts = np.zeros(len(lines), np.int64)
    rest = np.empty((len(lines), 3))
    rest[:, [REST_LOW, REST_HIGH, REST_WEIGHT]] = np.inf, 0, -np.inf  # for a line with no pairs at all
    lists = [SortedPairs(np.empty(0, np.int32), np.empty(0), np.empty(0))]
    for place, (kept, others) in zip(limited, sort_pairs(failures, measures, lines[limited], least), strict=True):
        counts[place] = len(kept.failed)
        rest[place] = others
        lists.append(kept)
    pairs = SortedPairs._make(map(np.concatenate, zip(*lists, strict=True)))
    mend_norms(failures, np.repeat(lines, counts), pairs)

    group = f"pairs/{number}"
    written = contents.fresh()
    written.write_group(group)
    written.write_tuple(group, pairs)
    written.write(f"{group}/counts", counts)
    written.write(f"{group}/bounds", _bounds(measures.norms[lines], counts, pairs, rest))
    return Done(None, written)


def _weights(network: Network) -> Array:
    """Return for each flow what it seldom exceeds: its rating or its limit, unless that is missing or says little.

    A poor guess costs time, and changes no answer.
    """
    model = network.model
    ratings = model.ratings[:, 0]
    finite = ratings[ratings < np.inf]
    common = np.quantile(finite, _COMMON_QUANTILE) if len(finite) else 1.0
    of_lines = np.minimum(ratings, np.maximum(common, 2 * network.usual_flows()))
    outputs = np.abs(model.limits).max(axis=1)
    of_generators = np.where(outputs > 0, np.minimum(outputs, of_lines.max()), common)
    return np.concatenate([of_lines, of_generators, np.full(len(model.references), common)])[: network.n_flows]


def _least_weight(model: Model) -> float:
    """Return the share of a line's rating from which its pairs are kept."""
    if len(model.paired):
        return LEAST_WEIGHT_OF_DOUBLES
    n_pairs = len(model.branch) * (len(model.outages) + len(model.listed))
    return LEAST_WEIGHT if n_pairs < _MANY_PAIRS else _LEAST_WEIGHT_OF_MANY


def _line_ranges(n_lines: int) -> list[tuple[int, int]]:
    """Return the start and stop of each task's lines. A small grid is one task, and any other an even number."""
    is_small = n_lines <= LINES_PER_TASK / 4
    n_tasks = 1 if is_small else 2 * math.ceil(n_lines / (2 * LINES_PER_TASK))
    return list(pairwise(n_lines * k // n_tasks for k in range(n_tasks + 1)))


def _alone(model: Model, lines: Array) -> list[Loss]:
    return [Loss(int(model.branch[line]), np.array([line])) for line in lines]


class _GridBuild:
    """Writes all the arrays of a grid's store."""

    def __init__(self, source: GridSource, contents: Contents, receipts: Receipts, runner: Runner) -> None:
        self._source = source
        self._contents = contents
        self._receipts = receipts
        self._runner = runner
        self._sizes = source.coordinates.count, len(source.case.tables["branch"])
        self.ranges = _line_ranges(len(source.model.branch))

    def _over_lines(self, name: str, work: Callable[..., Done]) -> list[Any]:
        """Run `work` on each range of lines, unless an earlier build has. Keep what each wrote, and give its value."""
        source = self._source
        inputs = self._contents.narrowed([file for file in self._contents.files if not file.startswith("case/")], "")

        def step(number: int, start: int, stop: int) -> Step:
            task = partial(work, inputs, self._sizes, number, np.arange(start, stop))
            receipt = name_of(name, inputs.files, self._sizes, (start, stop))
            return Step(name, partial(self._receipts.once, receipt, task))

        with Job(f"{name} of {source.case.label}", len(source.model.branch), "lines", self._runner.client) as job:
            sizes = (stop - start for start, stop in self.ranges)
            chains = ([step(number, start, stop)] for number, (start, stop) in enumerate(self.ranges))
            finished = list(self._runner.run(chains, lambda done: job.advance(next(sizes), done.resumed)))
        for done in finished:
            self._contents.add(done.written)
        return [done.value for done in finished]

    def _measure(self, network: Network) -> LineMeasures:
        norms, detours = np.hstack(self._over_lines("measure-lines", _measure_lines))
        further_norms, _ = measure(network, np.arange(network.n_lines, network.n_flows))
        return LineMeasures(np.append(norms, further_norms), detours, _weights(network))

    def _write_effects(self, finder: EffectFinder) -> None:
        """Write the effects of the contingencies that a transfer alone does not describe."""
        model = self._source.model
        is_bridge = topology.bridges(model.ends, len(model.island))[model.outages]
        with Stage("work out the outages that split the grid"):
            splits = finder.effects(_alone(model, model.outages[is_bridge | finder.is_delicate(model.outages)]))
        self._contents.write_tuple(SPLITS, splits)

        losses = listed_losses(model)
        if len(model.paired):
            found = np.array([two for twos in self._over_lines("couple-outages", _couple_lines) for two in twos], int)
            twos = [model.branch[found.reshape(-1, 2)], *couplings.beyond_the_formula(model, finder.splitter, splits)]
            self._over_lines("bound-doubles", partial(_spread_lines, len(self.ranges)))
            singles = losses + _alone(model, model.outages)
            losses = losses + couplings.coupled_losses(self._sizes[1], singles, np.vstack(twos))
        with Stage("work out the contingencies of several elements"):
            self._contents.write_tuple(COMPOUNDS, finder.effects(losses))

    def run(self) -> None:
        """Write the case and its model, the measures of the lines, the contingencies' effects, and then the pairs."""
        source = self._source
        model = source.model
        network = Network(model, source.coordinates.count)
        network.equations.check()
        write_source(source, self._contents)
        measures = self._measure(network)
        self._contents.write_tuple("own", measures)

        names = GridNames(source, numbering_of(source))
        self._write_effects(EffectFinder(network, measures.norms, measures.detours, names.outages))
        self._over_lines("sort-outages", partial(_sort_outages, _least_weight(model)))


def build_grid(source: GridSource, root: Folder | None, options: BuildOptions, runner: Runner) -> Store:
    """Build a grid's store in the folder `root`, or in memory if that is None, and return it opened."""
    options.refuse("a grid", "equalities", "center", "shards", "lsh")
    couplings.check_size(source.model)
    source = edited(source, options.add, options.drop, options.bounds)
    numbering = numbering_of(source)

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        build = _GridBuild(source, contents, receipts, runner if root else runner_for(HERE))
        build.run()
        manifest = {
            "form": "grid",
            "seed": options.seed,
            **header_fields(source.coordinates),
            "n_facets": numbering.n_rows,
            "n_equalities": int(numbering.plain.equal.sum()),
            "n_numbers": numbering.next_number,
            "few_names": {str(number): name for number, name in source.few_names.items()},
            "n_ranges": len(build.ranges),
            "base_mva": source.case.base_mva,
            "settings": source.settings,
        }
        return manifest, CONTINGENCIES

    return write_store(root, options.overwrite, fill)
