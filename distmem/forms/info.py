"""The entries and lines of `info` that several forms share."""

from typing import Any

from distmem.geometry.location import Location

_MOST_LISTED = 8  # items that fit a line


def first_few(items: list[str]) -> str:
    """List as many items as suit one line."""
    if len(items) > _MOST_LISTED:
        items = [*items[:_MOST_LISTED], "..."]
    return ", ".join(items)


def location_facts(location: Location) -> dict[str, Any]:
    """Give the verdicts on one polytope. Each is None where it is not proved."""
    is_known = location.shape != "unknown"
    unbounded = None if location.bounded is None else not location.bounded
    return {
        "empty": location.shape == "empty" if is_known else None,
        "flat": location.shape == "flat" if is_known else None,
        "unbounded": False if location.shape == "empty" else unbounded,
        "dimension": location.dimension,
    }


def _shape(facts: dict[str, Any]) -> str:
    if facts["empty"] is None:
        return "unproved: so nearly empty or flat that float64 cannot tell"
    if facts["empty"]:
        return "empty: nothing is inside"
    extent = {True: "unbounded", False: "bounded", None: "not proved bounded or unbounded"}[facts["unbounded"]]
    if not facts["flat"]:
        return f"full-dimensional; {extent}"
    if facts["dimension"] is None:
        return f"flat; {extent}"
    return f"flat, of dimension {facts['dimension']}; {extent}"


def location_lines(facts: dict[str, Any]) -> dict[str, str]:
    """Word the shape and the centre of one polytope."""
    return {"shape": _shape(facts), "centre": first_few([f"{value:.6g}" for value in facts["center"]])}


def _depth(facts: dict[str, Any]) -> str:
    depth = facts["depth"]
    if depth is None:
        return "not finite"
    rounding = 1e-9 * max(1, *map(abs, facts["center"]))
    if facts["flat"] and abs(depth) <= rounding:
        return "0, as at every point of a flat polytope"
    return f"{depth:.6g}: it is outside" if depth < 0 else f"{depth:.6g}"


def stored_row_lines(facts: dict[str, Any]) -> dict[str, str]:
    """Word what the forms that store their rows know of those."""
    return {
        "ignored rows": f"{facts['n_ignored']:,}",
        "duplicate rows": f"about {facts['duplicate_share']:.0%}",
        "centre's depth": _depth(facts),
    }
