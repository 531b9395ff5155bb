"""A dense polytope as a whole: how it is located, its LSH mode, and its lines of `info`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from distmem._types import Array
from distmem.formats.names import plural
from distmem.forms.dense import distinct_rows
from distmem.forms.dense.calibration import DenseModes
from distmem.forms.dense.form import DenseForm
from distmem.forms.info import stored_row_lines
from distmem.forms.modes import Modes
from distmem.forms.rows.polytope import RowPolytope
from distmem.geometry.location import Location

if TYPE_CHECKING:  # SciPy and HiGHS are slow to import
    from distmem.forms.dense.passes import StorePasses


class DensePolytope(RowPolytope[DenseForm]):
    """The user's side of a dense store."""

    form_class = DenseForm

    @cached_property
    def modes(self) -> Modes:
        return DenseModes(self.coordinator)

    def settle_center(self) -> None:
        """Do nothing, since the build chose the centre."""

    def _passes(self) -> "StorePasses":
        from distmem.forms.dense.passes import StorePasses

        return StorePasses(self.form.contents, self.coordinator.runner, self.form.header.seed)

    def _locate(self) -> Location:
        passes = self._passes()
        return passes.locate(passes.overview(self.form.center), self.form.center).location

    def _is_bounded(self, point: Array) -> bool | None:
        from distmem.geometry.locating.before_index import is_bounded

        passes = self._passes()
        return is_bounded(passes.overview(point).rows, point, passes)

    def facts(self) -> dict[str, Any]:
        form = self.form
        manifest = form.manifest
        n_ignored = sum(shard.n_ignored for shard in form.shards)
        n_counted = form.n_rows - n_ignored
        n_distinct = distinct_rows.distinct([form.contents.read(f"shards/{k}/sketch") for k in range(len(form.shards))])
        return super().facts() | {
            "n_ignored": n_ignored,
            "duplicate_share": max(0.0, 1 - n_distinct / n_counted) if n_counted else 0.0,
            "depth": manifest.depth,
            "memory_bytes": sum(size.index_bytes for size in form.footprints),
            "row_cache_bytes": sum(size.cache_bytes for size in form.footprints),
            "lsh_bytes": sum(size.table_bytes for size in form.footprints),
            "block_bounds": any(path.endswith(("/boxes", "/leaders")) for path in form.contents.arrays),
            "lsh": {"bits": manifest.bits, "tables": manifest.tables, "probes": manifest.probes},
        }

    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        from dask.utils import format_bytes

        lsh = facts["lsh"]
        probes = plural(lsh["probes"], "probe") if lsh["probes"] else "calibrated probes"
        memory = (
            f"{format_bytes(facts['memory_bytes'])}, up to {format_bytes(facts['row_cache_bytes'])} of float64 rows, "
            f"and {format_bytes(facts['lsh_bytes'])} more in LSH mode; "
            f"the largest shard {format_bytes(facts['largest_shard_bytes'])}"
        )
        return {
            **super().info_lines(facts),
            "memory": memory,
            **stored_row_lines(facts),
            "block bounds": "used" if facts["block_bounds"] else "not used: they would not pay",
            "LSH": f"{plural(lsh['bits'], 'bit')}, {plural(lsh['tables'], 'table')}, {probes}",
            "kernel": f"{facts['kernel']} (on this machine)",
        }
