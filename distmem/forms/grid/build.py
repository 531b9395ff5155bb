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
from distmem.forms.grid.kernels.flows import REST, REST_HIGH, REST_LOW
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import Numbering
from distmem.forms.grid.pairs import Own, Sorted, measure, mend_norms, sort_pairs
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.header import header_fields
from distmem.forms.options import BuildOptions
from distmem.store.attempt import write_store
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.receipts import Done, Receipts, name_of
from distmem.store.record import OTHER_FORMS

_LEAST = 0.01
_LEAST_OF_MANY = 0.02  # of a line's rating: a pair that can add less is not kept
_MANY_PAIRS = 1e9
_LINES_PER_TASK = 4096  # each task factorises the grid anew, which costs as much as some 500 lines do
_LEAST_DETOUR = 1e-9
_REASONS = {
    "splitting": "would split the grid",
    "switched_off": "are off already",
    "not_one_branch": "are not one branch",
}


def _network(contents: Contents, n_dims: int) -> Network:
    return Network(contents.read_tuple("model", Model), n_dims)


def _measure(contents: Contents, n_dims: int, number: int, lines: Array) -> Done:
    return Done([part.tolist() for part in measure(_network(contents, n_dims), lines)], contents.fresh())


def _sort(least: float, contents: Contents, n_dims: int, number: int, lines: Array) -> Done:
    network = _network(contents, n_dims)
    own = contents.read_tuple("own", Own)
    written = contents.fresh()
    limited = np.isfinite(network.model.ratings[lines, 1])
    found = list(sort_pairs(network, own, lines[limited], least))
    counts = np.zeros(len(lines), np.int64)
    counts[limited] = [len(each.failed) for each, _ in found]
    none = Sorted(np.empty(0, np.int32), np.empty(0), np.empty(0))
    pairs = Sorted(*map(np.concatenate, zip(none, *(each for each, _ in found), strict=True)))
    mend_norms(network, np.repeat(lines, counts), pairs)
    rest = np.tile([np.inf, 0, -np.inf], (len(lines), 1))
    rest[limited] = np.reshape([each for _, each in found], (-1, 3))
    low = np.minimum(np.sqrt(rest[:, REST_LOW]), own.norms[lines])
    high = np.sqrt(rest[:, REST_HIGH])
    bounds = np.column_stack([low, high, low, high, rest[:, REST]])
    for column, extreme in enumerate((np.minimum, np.maximum)):
        extreme.at(bounds[:, column], np.repeat(np.arange(len(lines)), counts), pairs.norms)
    written.write_group(group := f"pairs/{number}")
    written.write_tuple(group, pairs)
    written.write(f"{group}/counts", counts)
    written.write(f"{group}/bounds", bounds)
    return Done(None, written)


def _weights(model: Model, usual: Array) -> Array:
    """A rating, unless it is missing or says little. A poor guess costs time, and changes no answer."""
    ratings = model.ratings[:, 0]
    common = np.quantile(ratings[ratings < np.inf], 0.75) if (ratings < np.inf).any() else 1.0
    return np.asarray(np.minimum(ratings, np.maximum(common, 2 * usual)))


class _Build:
    def __init__(self, source: GridSource, contents: Contents, receipts: Receipts, runner: Runner) -> None:
        self._source = source
        self._contents = contents
        self._receipts = receipts
        self._runner = runner
        n_lines = len(source.model.branch)
        count = 2 * math.ceil(n_lines / (2 * _LINES_PER_TASK)) if n_lines > _LINES_PER_TASK / 4 else 1
        self.spans = list(pairwise(n_lines * k // count for k in range(count + 1)))

    def _over_lines(self, name: str, work: Callable[..., Done], *settings: Any) -> list[Done]:
        contents = self._contents
        n_dims = self._source.coordinates.count
        size = self.spans[-1][1]
        inputs = contents.narrowed([file for file in contents.files if not file.startswith("case/")], "")

        def step(number: int, span: tuple[int, int]) -> Step:
            task = partial(work, *settings, inputs, n_dims, number, np.arange(*span))
            return Step(name.split()[0], partial(self._receipts.once, name_of(name, inputs.files, n_dims, span), task))

        with Job(f"{name} of {self._source.case.label}", size, "lines", self._runner.client) as job:
            sizes = iter(stop - start for start, stop in self.spans)
            chains = ([step(*each)] for each in enumerate(self.spans))
            return list(self._runner.run(chains, lambda done: job.advance(next(sizes), done.resumed)))

    def run(self) -> None:
        source = self._source
        contents = self._contents
        model = self._source.model
        usual = Network(model, source.coordinates.count).usual_flows()
        for name, table in source.case.tables.items():
            contents.write(f"case/{name}", np.ascontiguousarray(table))
        contents.write_tuple("model", model)
        norms, detours = np.hstack([done.value for done in self._over_lines("measure-lines", _measure)])
        is_stiff = np.zeros(len(source.case.tables["branch"]), bool)
        is_stiff[model.branch[model.outages]] = ~(np.abs(detours[model.outages]) > _LEAST_DETOUR)
        remedy = (
            "float64 cannot tell where its flow goes after its outage. Leave that outage out, or check the reactances"
        )
        source.case.refuse("branch", is_stiff, "x", remedy)
        contents.write_tuple("own", Own(norms, detours, _weights(model, usual)))
        least = _LEAST if len(model.branch) * len(model.outages) < _MANY_PAIRS else _LEAST_OF_MANY
        for done in self._over_lines("sort-outages", _sort, least):
            contents.add(done.written)


def _numbering(source: GridSource) -> Numbering:
    return Numbering(source.model, len(source.case.tables["branch"]), source.few_names, source.coordinates.names)


def _edited(source: GridSource, add: Any, drop: Any) -> GridSource:
    if add is None and drop is None:
        return source
    model = source.model
    numbering = _numbering(source)
    added = Added.of(add, source.coordinates)
    dropped = Dropped(drop)
    dropped.look_at(numbering.plain.numbers, numbering.plain_names)
    try:
        model = model._replace(dropped=np.union1d(model.dropped, dropped.numbers()))
    except InputError as error:
        raise InputError(f"{error}. A branch's rows cannot be dropped: change its rating, or the outages") from None
    model = model._replace(added=np.vstack([model.added, np.column_stack(added[:3])]))
    names = {numbering.next + k: name for k, name in enumerate(added.names) if name}
    return replace(source, model=model, few_names=source.few_names | names)


def build_grid(source: GridSource, root: Folder | None, options: BuildOptions, runner: Runner) -> Store:
    options.refuse("a grid", "equalities", "center", "shards", "lsh")
    numbering = _numbering(source := _edited(source, options.add, options.drop))

    def fill(contents: Contents, receipts: Receipts) -> tuple[dict[str, Any], int]:
        build = _Build(source, contents, receipts, runner if root else runner_for(HERE))
        counts = {"n_facets": numbering.count, "n_equalities": int(numbering.plain.equal.sum())}
        build.run()
        own = {"n_ranges": len(build.spans), "base_mva": source.case.base_mva}
        header = {"form": "grid", "seed": options.seed} | header_fields(source.coordinates) | counts
        header["n_numbers"] = numbering.next
        header["few_names"] = {str(number): name for number, name in source.few_names.items()}
        return header | own | {"settings": source.settings}, OTHER_FORMS

    store = write_store(root, options.overwrite, fill)
    left_out = source.settings["left_out"]
    if reasons := [f"{len(left_out[kind]):,} {words}" for kind, words in _REASONS.items() if left_out[kind]]:
        count = plural(sum(map(len, left_out.values())), "outage")
        say(f"left out {count}, which `info` lists: {', '.join(reasons)}")
    return store
