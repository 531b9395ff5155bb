"""The dashboard page as HTML: no scripts, and nothing to fetch."""

from datetime import timedelta
from functools import cache
from operator import itemgetter
from pathlib import Path
from typing import Any

import jinja2

_STAGES = {  # in this order, and then any others by their own names
    "filter": "float32 filter",
    "origin": "origin outside",
    "plain": "rows without a reflection",
    "ball": "ball about the centre",
    "sample": "sampled rows",
    "lsh": "LSH buckets",
    "blocks": "block bounds",
    "scan": "int8 scan",
    "entries": "sparse scan",
}
_MOST_SHARDS = 24  # only the slowest are shown, to keep the page short
_LEAST_SECONDS = 1e-9  # keeps a divisor from 0


@cache
def _template() -> jinja2.Template:
    return jinja2.Environment(autoescape=True).from_string(Path(__file__).with_name("page.html").read_text("utf-8"))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _facts(job: dict[str, Any]) -> dict[str, str]:
    """Return a job's counts and times as text, by their labels."""
    done = job["done"]
    total = job["total"]
    rate = max(done - job["resumed"], 0) / job["seconds"] if job["seconds"] else 0

    facts = {}
    if job["unit"]:
        of_total = f" of {total:,}" if total else ""
        facts["done"] = f"{done:,}{of_total} {job['unit']}"
    if rate:
        facts["rate"] = f"{rate:,.0f} / s"
    facts["elapsed"] = _clock(job["seconds"])
    if job["state"] == "running":
        facts["time left"] = _clock((total - done) / rate) if rate and total else "not known yet"
    if job["resumed"]:
        facts["from an earlier run"] = f"{job['resumed']:,}"
    return facts | {name.replace("_", " "): f"{count:,}" for name, count in job["counts"].items()}


def _share_done(job: dict[str, Any]) -> float:
    if job["state"] == "finished":
        return 1
    return job["done"] / job["total"] if job["total"] else 0


def _stage_shares(counts: dict[str, int]) -> list[tuple[str, float]]:
    """Return each stage's label, and the share of the queries that it settled."""
    settled = sum(counts.values())
    labels = _STAGES | {name: name for name in counts if name not in _STAGES}
    return [(label, counts[name] / settled) for name, label in labels.items() if name in counts]


def _slowest_shards(shard_seconds: list[tuple[int, float]]) -> list[tuple[str, float, float]]:
    """Return the slowest shards in order of number, each with its seconds and its share of the longest."""
    slowest = sorted(shard_seconds, key=itemgetter(1), reverse=True)[:_MOST_SHARDS]
    longest = max((seconds for _, seconds in slowest), default=0)
    return [
        (f"shard {number}" if number >= 0 else "several in one pass", seconds, seconds / max(longest, _LEAST_SECONDS))
        for number, seconds in sorted(slowest)
    ]


def _view(job: dict[str, Any]) -> dict[str, Any]:
    """Return what the template shows of a job."""
    return {
        "name": job["name"],
        "store": job["store"],
        "state": job["state"],
        "share": _share_done(job),
        "facts": _facts(job),
        "stages": _stage_shares(job["stages"]),
        "shards": _slowest_shards(job["shard_seconds"]),
        "n_shards": len(job["shard_seconds"]),
    }


def render(jobs: list[dict[str, Any]], n_workers: int) -> str:
    """Return the page for these snapshots of jobs, with the running ones first."""
    views = sorted(map(_view, jobs), key=lambda view: view["state"] != "running")
    return _template().render(jobs=views, n_workers=n_workers)
