"""A batch's summary, in the words that its command ends with."""

from collections.abc import Iterator
from typing import Any

from distmem._progress import printable
from distmem.formats.names import plural
from distmem.forms.opened import Opened
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query

_OUTCOME_WORDS = {"nonnegative": "with a margin of 0 or more", "negative": "with a negative margin"}


def _headline(summary: dict[str, Any], noun: str) -> str:
    line = plural(summary["queries"], noun)
    n_fresh = summary["queries"] - summary["resumed"]
    if n_fresh:
        line += f" in {summary['seconds']:.1f} s ({n_fresh / summary['seconds']:,.0f} per second)"
    counts = [
        f"{count:,} {_OUTCOME_WORDS.get(name, name.replace('_', ' '))}" for name, count in summary["counts"].items()
    ]
    return f"{line}: {', '.join(counts)}" if counts else line


def _frequent_lines(query: Query, entries: list[dict[str, Any]]) -> Iterator[str]:
    if entries:
        yield f"most often {query.frequent}:"
    for entry in entries:
        name = "" if entry["name"] is None else f" ({printable(entry['name'])})"
        yield f"  {entry['count']:>10,}  {query.subject.replace('facet', 'row')} {entry[query.subject]}{name}"


def _interval(ends: list[float]) -> str:
    return f"95% interval {ends[0]:.2%} to {ends[1]:.2%}"


def _lsh_lines(summary: dict[str, Any], noun: str) -> Iterator[str]:
    calibration = summary.get("calibration")
    if calibration:
        used = f"{calibration['probes']} probes" if calibration["path"] == "lsh" else "the exact path"
        yield f"LSH mode used {used}: {calibration['reason']}"
    audit = summary["audit"]
    if not audit:
        return
    yield (
        f"audit: {audit['wrong']:,} of {audit['sampled']:,} sampled {noun}s differ from the exact answer: "
        f"error rate {audit['error_rate']:.2%} ({_interval(audit['interval'])})"
    )
    if audit["promised"]:
        yield (
            f"audit: recall {audit['recall']:.2%} on the {audit['promised']:,} that the promise covers "
            f"({_interval(audit['recall_interval'])})"
        )


def _noun(query: Query) -> str:
    """Give the word for one query."""
    if query.scenarios is not None:
        return "scenario"
    return "ray" if len(query.inputs) > 1 else "".join(query.inputs).removesuffix("s") or "point"


def warnings_of(opened: Opened[Any], query: Query, summary: dict[str, Any]) -> Iterator[str]:
    """Word what a batch's results lack."""
    if summary["counts"].get("unproved"):
        unproved = plural(summary["counts"]["unproved"], _noun(query))
        yield f"{unproved} had no answer that float64 could prove: see nan{opened.noise_note()}"
    audit = summary["audit"]
    if audit and audit["promised"] and audit["recall_interval"][1] < summary["recall"]:
        yield f"the audit's recall is below {summary['recall']}: for this batch, raise it, or use the exact mode"


def report(opened: Opened[Any], query: Query, summary: dict[str, Any]) -> str:
    """Word a batch's summary."""
    noun = _noun(query)
    lines = [_headline(summary, noun)]
    if summary.get("within_tolerance"):
        lines.append(
            f"{summary['within_tolerance']:,} of those with a negative margin are inside, within the tolerance"
        )
    if "greatest_mismatch" in summary:
        lines.append(opened.form.mismatch_words.format(summary["greatest_mismatch"]))
    if summary["resumed"]:
        lines.append(f"resumed: {summary['resumed']:,} were already done by an earlier run")
    lines += _frequent_lines(query, summary["frequent_facets"])
    lines += _lsh_lines(summary, noun)
    lines += [f"warning: {warning}" for warning in warnings_of(opened, query, summary)]
    if isinstance(query, Maximize) and query.reports_minimum:
        optimum = f": {summary['minimum']:.15g}" if "minimum" in summary else ""
        lines.append(f"the model minimises, so its own optimum is minus the value{optimum}")
    return "\n".join(lines)
