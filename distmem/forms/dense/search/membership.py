"""The membership oracle: a point is outside when some reflection is nearer to it than the centre is."""

from collections.abc import Sequence

from distmem.forms.dense.lsh import project
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search.cascade import Cascade
from distmem.forms.dense.search.kernel_calls import pending
from distmem.forms.dense.shard import Common, Shard
from distmem.queries.block import Inputs
from distmem.queries.query import Query
from distmem.queries.search import POINT


def answer(query: Query, shards: Sequence[Shard], common: Common, points: Inputs) -> Cascade:
    """Look for a row that each point violates, and return the cascade that holds the answers."""
    queries, answers = prepare(POINT, common.frame.center, points.x, query.tolerances)
    cascade = Cascade(shards, common, queries, answers)
    cascade.begin(for_lsh=query.probes > 0)
    if query.probes:
        _approximate_membership(cascade, query.probes)
    else:
        cascade.exact()
    return cascade


def _approximate_membership(cascade: Cascade, n_probes: int) -> None:
    """Run the paper's approximate membership oracle, which looks only at the reflections in a few LSH buckets."""
    planes = cascade.common.planes
    # Choosing among tables costs far more than the sample, which settles points that are far out. It is always that of
    # the index's first shard, so that answers do not depend on which worker has which.
    if len(planes) > 1 and cascade.shards[0].number == 0:
        cascade.sample(cascade.shards[0])
    ids = pending(cascade.answers, cascade.ids)
    projections = project(cascade.work.queries.zx.take(ids, axis=0), planes)
    cascade.probe(0, projections, n_probes, ids, cascade.shards)
