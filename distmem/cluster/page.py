"""The dashboard page as HTML: no scripts, and nothing to fetch."""

from datetime import timedelta
from functools import cache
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
_MOST_SHARDS = 24


@cache
def _template() -> jinja2.Template:
    return jinja2.Environment(autoescape=True).from_string(Path(__file__).with_name("page.html").read_text("utf-8"))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _view(job: dict[str, Any]) -> dict[str, Any]:
    done = job["done"]
    total = job["total"]
    rate = max(done - job["resumed"], 0) / job["seconds"] if job["seconds"] else 0
    facts = {"done": f"{done:,}" + (f" of {total:,}" if total else "") + f" {job['unit']}"} if job["unit"] else {}
    if rate:
        facts["rate"] = f"{rate:,.0f} / s"
    facts["elapsed"] = _clock(job["seconds"])
    if job["state"] == "running":
        facts["time left"] = _clock((total - done) / rate) if rate and total else "not known yet"
    if job["resumed"]:
        facts["from an earlier run"] = f"{job['resumed']:,}"
    facts |= {name.replace("_", " "): f"{count:,}" for name, count in job["counts"].items()}

    settled = sum(job["stages"].values())
    words = _STAGES | {name: name for name in job["stages"] if name not in _STAGES}
    shards = sorted(job["shard_seconds"], key=lambda pair: -pair[1])[:_MOST_SHARDS]
    return {
        "name": job["name"],
        "state": job["state"],
        "share": 1 if job["state"] == "finished" else done / total if total else 0,
        "facts": facts,
        "stages": [(words[name], job["stages"][name] / settled) for name in words if name in job["stages"]],
        "shards": [(number, seconds, seconds / max(shards[0][1], 1e-9)) for number, seconds in sorted(shards)],
        "n_shards": len(job["shard_seconds"]),
    }


def render(jobs: list[dict[str, Any]], n_workers: int) -> str:
    views = sorted(map(_view, jobs), key=lambda view: view["state"] != "running")
    return _template().render(jobs=views, n_workers=n_workers)
