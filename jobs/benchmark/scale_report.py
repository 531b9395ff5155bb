"""The docs' tables of what `scale` measured."""

from pathlib import Path
from typing import Any

from jobs.measure import replace_section, table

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
        "build": "build",
        "contains": "`contains`, 2,048 points",
        "shoot": "`shoot`, 2,048 rays",
        "maximize": "`maximize`, 64 directions",
    }
    rows = [[work, *(" / ".join(_cells(run[name])) for run in runs)] for name, work in works.items()]
    return table(["Time / client's peak / a worker's", *map(_shape, runs)], rows)


def _model(runs: list[Results]) -> str:
    """The formulas of docs/sizing.md, beside what was measured."""
    rows = []
    for run in runs:
        n, d = run["shape"]
        pairs = [
            (n * (9 * d + 56) / 1e9, run["disk_bytes"] / 1e9),
            (n * (d + 32) / 1e9, run["memory_bytes"] / 1e9),
            (n * (0.1e-6 * d + 6e-6 * (d <= 32)) / 2, run["build"]["seconds"]),
            (0.7 * 2048 * n * (d + 8) / 110e9 / 2, run["contains"]["seconds"]),
        ]
        rows.append([_shape(run), *(f"{model:.3g} / {measured:.3g}" for model, measured in pairs)])
    return table(["Model / measured", "Store, GB", "Memory, GB", "Build, s", "`contains`, s"], rows)


def write(scale: Results, docs: Path) -> None:
    large = [scale[name] for name in ("1e7", "1e8") if name in scale]
    replace_section(docs / "performance.md", "memory", _memory(scale))
    replace_section(docs / "performance.md", "many-rows", _many_rows(large))
    replace_section(docs / "sizing.md", "model", _model(large))
    rows = [[f"build with center {name}", f"{run['seconds']:.0f} s"] for name, run in scale["centres"].items()]
    replace_section(docs / "geometry.md", "times", table(["Work", "Time"], rows))
