"""Calls that are too small to repay a scheduler. They run in the caller's thread, on shards that it loads."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from distmem._types import Array
from distmem.coordinator.tasks import Columns
from distmem.engine.shard_handles import ShardHandle
from distmem.kernels.records import POINT
from distmem.shard import one_query, query_block
from distmem.shard.cascade import Tally
from distmem.shard.float_filter import FloatFilter
from distmem.shard.one_query import OneQuery
from distmem.shard.question import Question
from distmem.store.index import Store

_SMALL_BYTES = 64 << 20  # an index that any process can hold, a cluster's client too


class Direct:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.small = store.in_memory or sum(store.shard_bytes()) <= _SMALL_BYTES
        self._handles: list[ShardHandle] = []
        self._idle: list[OneQuery] = []  # each caller takes one, so that threads share none

    @property
    def handles(self) -> list[ShardHandle]:
        if not self._handles:
            self._handles = [ShardHandle(self._store.address, *each) for each in enumerate(self._store.shard_bytes())]
        return self._handles

    def _loaded(self, make: Callable[..., Any]) -> Any:
        return make([handle.shard for handle in self.handles], self.handles[0].store.common)

    @cached_property
    def _filter(self) -> FloatFilter | None:
        return self._loaded(FloatFilter) if self.small and not self._store.has_impossible else None

    def filter_for(self, count: int, kind: int = POINT) -> FloatFilter | None:
        """The float32 filter, if that is the quickest way to answer so many queries."""
        return self._filter if self._filter is not None and self._filter.pays(count, kind) else None

    def one(self, question: Question, x: Array, v: Array | None) -> Columns | None:
        """The columns of one query, without their first axis. None where it takes a block."""
        if question.kind not in one_query.KINDS or question.probes or question.parallel or self._store.has_impossible:
            return None
        try:
            asker = self._idle.pop()
        except IndexError:
            asker = self._loaded(OneQuery)
        columns = asker.answer(question, x, v)
        self._idle.append(asker)
        return columns

    def block(self, question: Question, x: Array, v: Array | None) -> tuple[Columns, Tally]:
        block = query_block.start(question, x, v)
        block = self._loaded(lambda shards, common: query_block.advance(block, shards, common, True))
        return query_block.columns(block), block.tally
