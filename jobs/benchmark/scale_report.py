"""The docs' tables of what `scale` measured."""

import statistics
from typing import Any

from jobs.measure import DOCS, RAW, figure, replace_section, table

Results = dict[str, Any]


def _shape(run: Results) -> str:
    return "{:,} x {}".format(*run["shape"])


def _cells(run: Results) -> list[str]:
    return [f"{run['seconds']:.0f} s", f"{run['client'] / 1e9:.2f} GB", f"{run['worker'] / 1e9:.2f} GB"]


def _memory(scale: Results) -> str:
    rows = []
    for run in (scale[name] for name in ("short", "tall", "wide")):
        rows += [
            [f"build {_shape(run)}", *_cells(run["build"])],
            [f"… `contains`, {run['points']:,} points", *_cells(run["query"])],
        ]
    rows += [[f"`contains`, 64 x 6, {int(count):,} points", *_cells(run)] for count, run in scale["batches"].items()]
    workers = scale["workers"]
    return table(["Command", "Time", "Client's peak", "A worker's peak"], rows) + (
        f"\n\nAt 1,000,000 x 100, {workers['points']:,} points take {workers['1']:.0f} s on one worker process and "
        f"{workers['2']:.0f} s on two, start-up included: {workers['1'] / workers['2']:.2f}x."
    )


def _many_rows(runs: list[Results]) -> str:
    works = {
        "build": "`build`",
        "contains": "`contains`, 2,048 points",
        "shoot": "`shoot`, 2,048 rays",
        "maximize": "`maximize`, 64 directions",
    }
    rows = [[_shape(run), work, *_cells(run[name])] for run in runs for name, work in works.items()]
    return table(["Polytope", "Command", "Time", "Client's peak", "A worker's peak"], rows)


def _killed(scale: Results) -> str:
    rows = []
    for name, source in (("killed", "`.npz`"), ("killed-csv", "CSV")):
        runs = scale[name]["runs"]
        times = (f"{statistics.median(run[part] for run in runs):.0f} s" for part in ("whole", "rerun"))
        share = statistics.median(run["rerun"] / run["whole"] for run in runs)
        rows.append([f"{_shape(scale[name])}, from {source}", *times, f"{share:.0%}"])
    return table(["Build", "Whole", "The rerun", "Share"], rows)


def _scheduler(costs: Results) -> str:
    indexes = {"small": "1 shard", "many shards": "64 shards", "spread": "12 shards, too many for one worker"}
    rows = [
        [index, count, f"{run['tasks']:.1f}", *(f"{1e3 * run[part]:.1f} ms" for part in ("scheduler", "client"))]
        for name, index in indexes.items()
        for count, run in costs[name].items()
    ]
    return table(["Index", "Workers", "Tasks", "The scheduler's CPU", "The client's CPU"], rows)


def _model(runs: list[Results]) -> str:
    """The formulas of docs/sizing.md, beside what was measured."""
    rows = []
    for run in runs:
        n, d = run["shape"]
        pairs = [
            (n * (9 * d + 56) / 1e9, run["disk_bytes"] / 1e9),
            (n * (d + 32) / 1e9, run["memory_bytes"] / 1e9),
            (n * (0.15e-6 * d + 1e-6 * (d <= 32)) / 2, run["build"]["seconds"]),
            (0.7 * 2048 * n * (d + 8) / 140e9 / 2, run["contains"]["seconds"]),
        ]
        names = "Store, GB", "Memory, GB", "Build, s", "`contains`, s"
        rows += [[_shape(run), name, *map(figure, pair)] for name, pair in zip(names, pairs, strict=True)]
    return table(["Polytope", "Quantity", "Model", "Measured"], rows)


def write(scale: Results) -> None:
    large = [scale[name] for name in ("1e7", "1e8")]
    replace_section(DOCS / "performance.md", "many-rows", _many_rows(large))
    replace_section(RAW, "memory", _memory(scale))
    replace_section(RAW, "killed", _killed(scale))
    replace_section(RAW, "scheduler", _scheduler(scale["scheduler"]))
    replace_section(RAW, "model", _model(large))
    rows = [[f"build with center {name}", f"{run['seconds']:.0f} s"] for name, run in scale["centres"].items()]
    replace_section(RAW, "centres", table(["Work", "Time"], rows))
