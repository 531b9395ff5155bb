"""The membership oracle: a point is outside when some reflection is nearer to it than the centre is."""

from collections.abc import Sequence

from distmem.forms.dense.lsh import project
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search.cascade import Cascade
from distmem.forms.dense.search.kernel_calls import pending
from distmem.forms.dense.shard import Common, Shard
from distmem.queries.block import Found, Inputs
from distmem.queries.query import Query
from distmem.queries.search import POINT


def answer(query: Query, shards: Sequence[Shard], common: Common, inputs: Inputs, _: Found | None = None) -> Cascade:
    cascade = Cascade(shards, common, *prepare(POINT, common.frame.center, inputs.x, query.tolerances))
    cascade.begin(coded=query.probes > 0)
    if query.probes:
        _approximate(cascade, query.probes)
    else:
        cascade.exact()
    return cascade


def _approximate(cascade: Cascade, n_probes: int) -> None:
    """The paper's oracle, which looks only at the candidates in the LSH tables."""
    projections = project(cascade.work.queries.zx, cascade.common.planes)
    for table, share in enumerate(cascade.shares(n_probes)):
        ids = pending(cascade.answers, cascade.ids)
        cascade.probe(table, projections[ids, table], share, ids, cascade.shards)
