"""A grid's build: keep the case, measure every line, and sort each one's pairs. Workers take ranges of lines."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import say
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import HERE, Runner, runner_for
from distmem.cluster.steps import Step
from distmem.files.folder import Folder
from distmem.formats.names import plural
from distmem.formats.polytopes.edits import Added, Dropped
from distmem.forms.grid.kernels.sieve import REST_HIGH, REST_LOW, REST_WEIGHT
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.pairs import LineMeasures, SortedPairs, measure, mend_norms, sort_pairs
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.header import header_fields
from distmem.forms.options import BuildOptions
from distmem.store.attempt import write_store
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

# A pair is not kept if its weight is below this share of its line's rating. A higher share makes the store smaller,
# and has searches work out more tails. It changes no answer.
LEAST_WEIGHT = 0.01
_LEAST_WEIGHT_OF_MANY = 0.02  # the share for a grid with `_MANY_PAIRS` or more, where the store's size matters most
_MANY_PAIRS = 1e9
LINES_PER_TASK = 4096  # each task factorises the grid anew, which costs as much as some 500 lines do
_LEAST_DETOUR = 1e-9  # shares are divided by the failed line's detour, so a smaller one would blow up their rounding
_COMMON_QUANTILE = 0.75  # of the ratings. One above it may be far more than its line ever carries
_REASONS = {
    "splitting": "would split the grid",
    "switched_off": "are off already",
    "not_one_branch": "are not one branch",
}


def _network(contents: Contents, n_dims: int) -> Network:
    return Network(contents.read_tuple("model", Model), n_dims)


def _measure_lines(contents: Contents, n_dims: int, number: int, lines: Array) -> Done:
    """Measure one range of lines, as a task. Its value is their norms and their detours."""
    norms, detours = measure(_network(contents, n_dims), lines)
    return Done([norms.tolist(), detours.tolist()], contents.fresh())


def _bounds(norms: Array, counts: Array, pairs: SortedPairs, rest: Array) -> Array:
    """Return the facts `LOW` to `TAIL` of each line, from its own norm, its kept pairs, and the bounds on the rest."""
    tail_low = np.minimum(np.sqrt(rest[:, REST_LOW]), norms)
    tail_high = np.sqrt(rest[:, REST_HIGH])
    line_of_pair = np.repeat(np.arange(len(counts)), counts)
    low = tail_low.copy()
    np.minimum.at(low, line_of_pair, pairs.norms)
    high = tail_high.copy()
    np.maximum.at(high, line_of_pair, pairs.norms)
    return np.column_stack([low, high, tail_low, tail_high, rest[:, REST_WEIGHT]])


def _sort_outages(least: float, contents: Contents, n_dims: int, number: int, lines: Array) -> Done:
    """Write the pairs that one range of lines keeps, and bounds on their others, as a task."""
    network = _network(contents, n_dims)
    measures = contents.read_tuple("own", LineMeasures)
    limited = np.flatnonzero(np.isfinite(network.model.ratings[lines, 1]))

    counts = np.zeros(len(lines), np.int64)
    rest = np.empty((len(lines), 3))
    rest[:, [REST_LOW, REST_HIGH, REST_WEIGHT]] = np.inf, 0, -np.inf  # for a line with no pairs at all
    lists = [SortedPairs(np.empty(0, np.int32), np.empty(0), np.empty(0))]
    for place, (kept, others) in zip(limited, sort_pairs(network, measures, lines[limited], least), strict=True):
        counts[place] = len(kept.failed)
        rest[place] = others
        lists.append(kept)
    pairs = SortedPairs._make(map(np.concatenate, zip(*lists, strict=True)))
    mend_norms(network, np.repeat(lines, counts), pairs)

    group = f"pairs/{number}"
    written = contents.fresh()
    written.write_group(group)
    written.write_tuple(group, pairs)
    written.write(f"{group}/counts", counts)
    written.write(f"{group}/bounds", _bounds(measures.norms[lines], counts, pairs, rest))
    return Done(None, written)


def _weights(model: Model, usual_flows: Array) -> Array:
    """Return for each line a flow that it seldom exceeds: its rating, unless that is missing or says little.

    A poor guess costs time, and changes no answer.
    """
    ratings = model.ratings[:, 0]
    finite = ratings[ratings < np.inf]
    common = np.quantile(finite, _COMMON_QUANTILE) if len(finite) else 1.0
    return np.asarray(np.minimum(ratings, np.maximum(common, 2 * usual_flows)))


def _line_ranges(n_lines: int) -> list[tuple[int, int]]:
    """Return the start and stop of each task's lines. A small grid is one task, and any other an even number."""
    is_small = n_lines <= LINES_PER_TASK / 4
    n_tasks = 1 if is_small else 2 * math.ceil(n_lines / (2 * LINES_PER_TASK))
    return list(pairwise(n_lines * k // n_tasks for k in range(n_tasks + 1)))


class _GridBuild:
    """Writes all the arrays of a grid's store."""

    def __init__(self, source: GridSource, contents: Contents, receipts: Receipts, runner: Runner) -> None:
        self._source = source
        self._contents = contents
        self._receipts = receipts
        self._runner = runner
        self.ranges = _line_ranges(len(source.model.branch))

    def _over_lines(self, name: str, work: Callable[..., Done]) -> list[Done]:
        """Run `work` on each range of lines, unless an earlier build has, and return what each gave."""
        source = self._source
        n_dims = source.coordinates.count
        inputs = self._contents.narrowed([file for file in self._contents.files if not file.startswith("case/")], "")

        def step(number: int, start: int, stop: int) -> Step:
            task = partial(work, inputs, n_dims, number, np.arange(start, stop))
            receipt = name_of(name, inputs.files, n_dims, (start, stop))
            return Step(name, partial(self._receipts.once, receipt, task))

        with Job(f"{name} of {source.case.label}", len(source.model.branch), "lines", self._runner.client) as job:
            sizes = (stop - start for start, stop in self.ranges)
            chains = ([step(number, start, stop)] for number, (start, stop) in enumerate(self.ranges))
            return list(self._runner.run(chains, lambda done: job.advance(next(sizes), done.resumed)))

    def _refuse_tiny_detours(self, detours: Array) -> None:
        case = self._source.case
        model = self._source.model
        is_tiny = np.zeros(len(case.tables["branch"]), bool)
        is_tiny[model.branch[model.outages]] = ~(np.abs(detours[model.outages]) > _LEAST_DETOUR)
        remedy = (
            "float64 cannot tell where its flow goes after its outage. Leave that outage out, or check the reactances"
        )
        case.refuse("branch", is_tiny, "x", remedy)

    def run(self) -> None:
        """Write the case and its model, then the measures of the lines, and then their pairs."""
        source = self._source
        contents = self._contents
        model = source.model
        usual_flows = Network(model, source.coordinates.count).usual_flows()
        for name, table in source.case.tables.items():
            contents.write(f"case/{name}", np.ascontiguousarray(table))
        contents.write_tuple("model", model)

        norms, detours = np.hstack([done.value for done in self._over_lines("measure-lines", _measure_lines)])
        self._refuse_tiny_detours(detours)
        contents.write_tuple("own", LineMeasures(norms, detours, _weights(model, usual_flows)))

        least = LEAST_WEIGHT if len(model.branch) * len(model.outages) < _MANY_PAIRS else _LEAST_WEIGHT_OF_MANY
        for done in self._over_lines("sort-outages", partial(_sort_outages, least)):
            contents.add(done.written)


def _numbering(source: GridSource) -> GridNumbering:
    return GridNumbering(source.model, len(source.case.tables["branch"]), source.few_names, source.coordinates.names)


def _edited(source: GridSource, add: Any, drop: Any) -> GridSource:
    """Return the source with these plain rows added and dropped."""
    if add is None and drop is None:
        return source
    numbering = _numbering(source)
    added = Added.of(add, source.coordinates)
    dropped = Dropped(drop)
    dropped.look_at(numbering.plain.numbers, numbering.plain_names)
    try:
        dropped_numbers = dropped.numbers()
    except InputError as error:
        raise InputError(f"{error}. A branch's rows cannot be dropped: change its rating, or the outages") from None

    model = source.model._replace(
        added=np.vstack([source.model.added, np.column_stack([added.A, added.b, added.equal])]),
        dropped=np.union1d(source.model.dropped, dropped_numbers),
    )
    names = {numbering.next_number + k: name for k, name in enumerate(added.names) if name}
    return replace(source, model=model, few_names=source.few_names | names)


def _report_left_out(left_out: dict[str, list[Any]]) -> None:
    reasons = [f"{len(left_out[kind]):,} {words}" for kind, words in _REASONS.items() if left_out[kind]]
    if reasons:
        count = plural(sum(map(len, left_out.values())), "outage")
        say(f"left out {count}, which `info` lists: {', '.join(reasons)}")


def build_grid(source: GridSource, root: Folder | None, options: BuildOptions, runner: Runner) -> Store:
    """Build a grid's store in the folder `root`, or in memory if that is None, and return it opened."""
    options.refuse("a grid", "equalities", "center", "shards", "lsh")
    source = _edited(source, options.add, options.drop)
    numbering = _numbering(source)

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
        return manifest, OTHER_FORMS

    store = write_store(root, options.overwrite, fill)
    _report_left_out(source.settings["left_out"])
    return store
