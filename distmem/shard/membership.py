"""The membership oracle: a point is outside when some reflection is nearer to it than the centre is."""

from collections.abc import Sequence

from distmem._types import Array
from distmem.kernels.records import POINT
from distmem.shard.cascade import Cascade
from distmem.shard.kernel_calls import pending, prepare, scaled_norms
from distmem.shard.lsh import project
from distmem.shard.model import Common, Shard
from distmem.shard.question import Question


def answer(question: Question, shards: Sequence[Shard], common: Common, x: Array) -> Cascade:
    cascade = Cascade(shards, common, *prepare(POINT, common, x, question.atol + scaled_norms(x, question.rtol)))
    cascade.begin(coded=question.probes > 0)
    if question.probes:
        _approximate(cascade, question.probes)
    else:
        cascade.exact()
    return cascade


def _approximate(cascade: Cascade, n_probes: int) -> None:
    """The paper's oracle, which looks only at the candidates in the LSH tables."""
    projections = project(cascade.work.queries.zx, cascade.common.planes)
    for table, share in enumerate(cascade.shares(n_probes)):
        ids = pending(cascade.answers, cascade.ids)
        cascade.probe(table, projections[ids, table], share, ids, cascade.shards)
