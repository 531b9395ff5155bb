"""Commands that look at a store."""

import json
from typing import Any

import click

from distmem.cli import options
from distmem.cli.terminal import counted, opened, printable, run, working


def _shape(facts: dict[str, Any]) -> str:
    if "n_members" in facts:
        return (
            f"{counted(facts['n_members'], 'member')}: {facts['n_flat']:,} flat, {len(facts['empty_members']):,} empty"
        )
    if facts["empty"] is None:
        return "unproved: so nearly empty or flat that float64 cannot tell"
    if facts["empty"]:
        return "empty: nothing is inside"
    extent = {True: "unbounded", False: "bounded", None: "not proved bounded or unbounded"}[facts["unbounded"]]
    flat = "flat" if facts["dimension"] is None else f"flat, of dimension {facts['dimension']}"
    return f"{flat if facts['flat'] else 'full-dimensional'}; {extent}"


def _depth(facts: dict[str, Any]) -> str:
    depth = facts["depth"]
    if depth is None:
        return "not finite"
    if facts["flat"] and abs(depth) <= 1e-9 * max(1, *map(abs, facts["center"])):
        return "0, as at every point of a flat polytope"
    return f"{depth:.6g}" + ": it is outside" * (depth < 0)


def _abridged(items: list[str]) -> str:
    return ", ".join(items[:8] + ["..."] * (len(items) > 8))


def _of_dense_rows(facts: dict[str, Any]) -> dict[str, Any]:
    from dask.utils import format_bytes

    lsh = facts["lsh"]
    largest = format_bytes(facts["largest_shard_bytes"])
    index, cache, tables = (format_bytes(facts[f"{part}_bytes"]) for part in ("memory", "row_cache", "lsh"))
    probes = counted(lsh["probes"], "probe") if lsh["probes"] else "calibrated probes"
    return {
        "memory": f"{index}, up to {cache} of float64 rows, and {tables} more in LSH mode; the largest shard {largest}",
        "ignored rows": f"{facts['n_ignored']:,}",
        "duplicate rows": f"about {facts['duplicate_share']:.0%}",
        "centre's depth": _depth(facts),
        "block bounds": "used" if facts["block_bounds"] else "not used: they would not pay",
        "LSH": f"{counted(lsh['bits'], 'bit')}, {counted(lsh['tables'], 'table')}, {probes}",
        "kernel": f"{facts['kernel']} (on this machine)",
    }


def _of_sparse_rows(facts: dict[str, Any]) -> dict[str, Any]:
    shared = {name: value for name, value in _of_dense_rows(facts).items() if "rows" in name or "depth" in name}
    return {"entries": f"{facts['n_entries']:,}, stored sparse"} | shared


def _of_a_grid(facts: dict[str, Any]) -> dict[str, Any]:
    sizes = f"{facts['n_buses']:,} buses and {facts['n_branches']:,} branches, {facts['n_limited']:,} with a limit"
    left_out = {kind.replace("_", " "): ", ".join(map(str, some)) for kind, some in facts["left_out"].items() if some}
    return {
        "grid": f"{sizes}; {counted(facts['n_islands'], 'island')}",
        "coordinates": facts["coordinates"],
        "ratings": f"rateA, and rate{facts['emergency']} after an outage; times {facts['scale']:g}",
        "outages": f"{facts['n_outages']:,}" + ", without those below" * bool(left_out),
    } | left_out


def _of_a_family(facts: dict[str, Any]) -> dict[str, Any]:
    odd = {kind: _abridged(keys) for kind in ("empty", "unproved") if (keys := facts[f"{kind}_members"])}
    return {"keys": f"{', '.join(facts['key_names'])}: from {facts['first_key']} to {facts['last_key']}"} | odd


def _of_a_hull(facts: dict[str, Any]) -> dict[str, Any]:
    return {"facets": f"not listed: the hull of {counted(facts['n_points'], 'point')}", "equalities": "not listed"}


_OF_A_FORM = {
    "dense": _of_dense_rows,
    "family": _of_a_family,
    "grid": _of_a_grid,
    "hull": _of_a_hull,
    "sparse": _of_sparse_rows,
}


@click.command()
@click.argument("store")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def info(store: str, as_json: bool) -> None:
    """Describe a store and its polytope."""
    from dask.utils import format_bytes

    with working({}):
        facts = opened(store).info()
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    lines = {
        "store": f"{facts['store']} (format {facts['format']}, {format_bytes(facts['disk_bytes'])})",
        "facets": f"{facts['n_facets']:,}",
        "dimensions": facts["n_dims"],
        "columns": _abridged(facts["column_names"] or ["not named"])
        + (f"; the slack is {facts['slack']}" if facts["slack"] else ""),
        "shape": _shape(facts),
        "equalities": f"{facts['n_equalities']:,}",
        "centre": _abridged([f"{value:.6g}" for value in facts.get("center", ())] or ["one for each member"]),
        "shards": facts["n_shards"],
        "memory": f"{format_bytes(facts['largest_shard_bytes'])} for the largest shard",
    } | _OF_A_FORM.get(facts["form"], lambda _: {})(facts)
    for name, value in lines.items():
        click.echo(f"{name:<16}{printable(value)}")


@click.command()
@click.argument("store")
@options.cluster
def verify(store: str, **given: Any) -> None:
    """Check every file of a store against its checksum."""
    click.echo(f"{store} is intact: {run(store, [], given)['files']:,} files checked")
