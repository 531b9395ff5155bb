"""The way into a search on some shards. A quick first stage settles what it can, and the cascade takes the rest."""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.float_filter import LEFT
from distmem.forms.dense.search import boundary, membership, ranking, selftest
from distmem.forms.dense.search.float_filter import FloatFilter
from distmem.forms.dense.search.one_query import OneQuery
from distmem.forms.dense.shard import Common, Shard
from distmem.queries.block import SEVERAL_PARTS, Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search
from distmem.queries.shoot import Shoot

_CHORD_RAYS = 2  # a single query is one point, one ray, or a chord's two rays


class Stages:
    """Searches on some shards. The first stage is `OneQuery` for a single query, or `FloatFilter` where rows are few.

    Both keep what they have set up, so they are used only if the shards are the `whole` of an index.
    """

    def __init__(self, shards: Sequence[Shard], common: Common, whole: bool) -> None:
        self.shards = shards
        self._common = common
        self._whole = whole
        self._idle: list[OneQuery] = []  # each caller takes one, so that threads share none

    @cached_property
    def filter(self) -> FloatFilter:
        """The float32 filter of these shards' rows."""
        return FloatFilter(self.shards, self._common)

    def search(self, query: Query, inputs: Inputs, so_far: Found | None, tally: Tally, last: bool) -> Found:
        """Return the answers of a block once it has seen these shards.

        `so_far` has its answers from the shards before, if any, and `last` says that no shards come after.
        """
        assert query.search is not None
        count = inputs.size
        if len(self._common.impossible):
            return self._search_empty(query, inputs, so_far or Found.blank(query, count), tally, last)
        has_options = query.probes or getattr(query, "parallel", None)  # which only the cascade takes
        if not self._whole or query.search > Search.MARGIN or query.k != 1 or has_options:
            return self.by_cascade(query, inputs, so_far or Found.blank(query, count), tally, last)

        if len(inputs.x) == 1 and count <= _CHORD_RAYS:
            one_query = self._take_one_query()
            found, n_left = one_query.search(query, inputs)
            self._idle.append(one_query)
        elif self.filter.pays(count, query.search):
            found, n_left = self._by_filter(query, inputs, tally)
        else:
            return self.by_cascade(query, inputs, Found.blank(query, count), tally, last)

        tally.settle("filter" if count > _CHORD_RAYS else "scan", count - n_left)
        if n_left:
            left = np.flatnonzero(found.row == LEFT)
            found.put(left, self.by_cascade(query, inputs.take(left), Found.blank(query, n_left), tally, last))
        return found

    def violated_row(self, query: Query, point: Array) -> Any:
        """Do `Searchable.violated_row`. The shards must be the whole of an index."""
        if query.probes or len(self._common.impossible):
            return None
        one_query = self._take_one_query()
        row = one_query.violated_row(query, point)
        self._idle.append(one_query)
        return row

    def _take_one_query(self) -> OneQuery:
        try:
            return self._idle.pop()
        except IndexError:
            return OneQuery(self.shards, self._common)

    def _search_empty(self, query: Query, inputs: Inputs, so_far: Found, tally: Tally, last: bool) -> Found:
        """Search a polytope with rows that no point satisfies. Those come first in every answer."""
        assert query.search is not None
        impossible = self._common.impossible
        if query.search < Search.MARGIN:
            so_far.value[:] = np.nan
            so_far.row[:] = impossible[0]
        else:
            so_far.value[:, : len(impossible)] = -np.inf
            so_far.row[:, : len(impossible)] = impossible[: query.k]
        if len(impossible) < query.k:
            return self.by_cascade(query, inputs, so_far, tally, last)
        tally.settle("plain", inputs.size)
        return so_far

    def _by_filter(self, query: Query, inputs: Inputs, tally: Tally) -> tuple[Found, int]:
        """Return the float32 filter's answers, and how many of them are `LEFT`."""
        selftest.verify_filter(getattr(query, "names_a_row", True))
        start = time.perf_counter()
        found, n_left = self.filter.search(query, inputs)
        tally.spend(self.shards[0].number if len(self.shards) == 1 else SEVERAL_PARTS, time.perf_counter() - start)
        return found, n_left

    def by_cascade(self, query: Query, inputs: Inputs, so_far: Found, tally: Tally, last: bool) -> Found:
        """Return the answers of the membership oracle, the boundary oracle or a ranking, without a first stage."""
        if query.search == Search.MARGIN and ranking.is_long(query.k, self.shards, inputs.x.shape[1]):
            tally.settle("scan", inputs.size if last else 0)
            return ranking.by_sorting(self.shards, inputs, so_far, tally)
        if query.search == Search.POINT:
            cascade = membership.answer(query, self.shards, self._common, inputs)
        elif query.search == Search.RAY:
            cascade = boundary.answer(cast(Shoot, query), self.shards, self._common, inputs, so_far)
        else:
            cascade = ranking.answer(query, self.shards, self._common, inputs, so_far)

        answers = cascade.answers
        tally.add(cascade.tally)
        if last:  # a query that no row settled counts for the stage that showed so
            searched = len(cascade.ids) - np.count_nonzero(answers.done.take(cascade.ids))
            tally.settle(self._last_stage(query), searched)
            tally.settle("ball", np.count_nonzero(~answers.done) - searched)
        if query.search in (Search.POINT, Search.RAY):
            return Found(answers.value, answers.row, answers.steps)
        return Found(answers.scores, answers.ranking, answers.steps)

    def _last_stage(self, query: Query) -> str:
        if query.probes:
            return "lsh"
        return "scan" if self.shards[-1].tree is None else "blocks"
