"""A search on some shards. A quick first stage settles what it can, and the cascade takes the rest."""

import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distmem.forms.dense.kernels.float_filter import LEFT
from distmem.forms.dense.search import boundary, membership, ranking, selftest
from distmem.forms.dense.search.float_filter import FloatFilter
from distmem.forms.dense.search.one_query import OneQuery
from distmem.forms.dense.shard import Common, Shard
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

_ORACLES = {Search.POINT: membership.answer, Search.RAY: boundary.answer}


class Stages:
    """The first stages keep what they have set up, so they are only for the `whole` of an index."""

    def __init__(self, shards: Sequence[Shard], common: Common, whole: bool) -> None:
        self.shards = shards
        self._common = common
        self._whole = whole
        self._idle: list[OneQuery] = []  # each caller takes one, so that threads share none

    @cached_property
    def filter(self) -> FloatFilter:
        return FloatFilter(self.shards, self._common)

    def search(self, query: Query, inputs: Inputs, so_far: Found | None, tally: Tally, last: bool) -> Found:
        assert query.search is not None
        count = inputs.size
        impossible = self._common.impossible
        is_plain = (
            query.search <= Search.MARGIN and query.k == 1 and not (query.probes or getattr(query, "parallel", 0))
        )
        if len(impossible):
            so_far = so_far or Found.blank(query, count)
            if query.search < Search.MARGIN:
                so_far.value[:] = np.nan
                so_far.row[:] = impossible[0]
            else:
                so_far.value[:, : len(impossible)] = -np.inf
                so_far.row[:, : len(impossible)] = impossible[: query.k]
            if len(impossible) >= query.k:
                tally.settle("plain", count)
                return so_far
        if len(impossible) or not (self._whole and is_plain):
            return self._cascade(query, inputs, so_far or Found.blank(query, count), tally, last)

        if len(inputs.x) == 1 and count <= 2:
            asker = self._take_asker()
            found, n_left = asker.search(query, inputs)
            self._idle.append(asker)
        elif self.filter.pays(count, query.search):
            selftest.verify_filter(getattr(query, "names_a_row", True))
            start = time.perf_counter()
            found, n_left = self.filter.search(query, inputs)
            share = (time.perf_counter() - start) / len(self.shards)
            for shard in self.shards:
                tally.spend(shard.number, share)
        else:
            return self._cascade(query, inputs, Found.blank(query, count), tally, last)
        tally.settle("filter" if count > 2 else "scan", count - n_left)
        if n_left:
            left = np.flatnonzero(found.row == LEFT)
            found.put(left, self._cascade(query, inputs.take(left), Found.blank(query, n_left), tally, last))
        return found

    def _take_asker(self) -> OneQuery:
        try:
            return self._idle.pop()
        except IndexError:
            return OneQuery(self.shards, self._common)

    def _cascade(self, query: Query, inputs: Inputs, so_far: Found, tally: Tally, last: bool) -> Found:
        if query.search == Search.MARGIN and ranking.is_long(query.k, self.shards, inputs.x.shape[1]):
            tally.settle("scan", inputs.size * last)
            return ranking.by_sorting(self.shards, inputs, so_far, tally)
        answer = _ORACLES.get(query.search, ranking.answer)  # type: ignore[arg-type]
        cascade = answer(query, self.shards, self._common, inputs, so_far)
        answers = cascade.answers
        tally.add(cascade.tally)
        if last:
            searched = len(cascade.ids) - np.count_nonzero(answers.done.take(cascade.ids))
            tally.settle("lsh" if query.probes else "blocks" if self.shards[-1].tree is not None else "scan", searched)
            tally.settle("ball", np.count_nonzero(~answers.done) - searched)
        return Found(*((answers.scores, answers.ranking) if answer is ranking.answer else answers[:2]), answers.steps)
