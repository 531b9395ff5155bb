"""Turn the saved results into the docs' tables and plot. Run: python -m jobs.benchmark.report"""

import statistics
from pathlib import Path
from typing import Any

from jobs.benchmark import geometry_report
from jobs.measure import RESULTS, load, replace_section, table

DOCS = Path(__file__).parents[2] / "docs"
Results = dict[str, Any]

PEERS = {
    "numpy64": "NumPy float64",
    "numpy32": "NumPy float32",
    "dropping64": "NumPy float64, dropping",
    "dropping32": "NumPy float32, dropping",
    "faiss_flat": "Faiss flat",
    "faiss": "Faiss fast-scan",
}
# case: what it is, and the target against its peer
WORK = {
    **{f"paper-{d}": (f"`contains`, 1,000,000 x {d}", 10) for d in (40, 100, 1000)},
    **{f"skewed-{d}": (f"`contains`, skewed, 1,000,000 x {d}", 8) for d in (40, 100, 1000)},
    "rays": ("`shoot`, an origin for each ray, 1,000,000 x 100", 12),
    "margin": ("`margin`, 1,000,000 x 100", 5),
    "cross": ("`contains`, 20-d cross-polytope", 100),
    "hull": ("`contains`, 6-d hull, 500,000 facets", 50),
    "far": ("`contains`, the paper's protocol, 1,000,000 x 100", 8),
    "lsh": ("LSH mode, 1,000,000 x 100", 1.5),
    "small": ("`contains`, 200 x 24, 1,000,000 points", 1),
}


def _row(work: str, race: Results, ours: str, target: float) -> list[str]:
    peer = max(set(race) & set(PEERS), key=lambda name: race[name]["rate"])
    rate, other = race[ours]["rate"], race[peer]["rate"]
    verdict = f"{target}x" + ("" if rate >= target * other else " (missed)")
    return [work, f"{rate:,.0f}", PEERS[peer], f"{other:,.0f}", f"**{rate / other:.1f}x**", verdict]


def speed_table(results: Results) -> str:
    rows = []
    for name, (work, target) in WORK.items():
        if race := results.get(name):
            rows.append(_row(work, race, "distmem", target))
            rows += (
                [_row("… against the best float32 peer", race["float32"], "distmem", 4)] if "float32" in race else []
            )
            forced = [(path, least) for path, least in (("avx2", 3), ("portable", 1)) if path in race]
            rows += [_row(f"… with the {path} kernel", race, path, least) for path, least in forced]
    return table(["Work", "Queries/s", "Peer", "Peer's queries/s", "Ratio", "Target"], rows)


def _start_table(results: Results) -> str:
    rows = []
    for name, (work, _) in WORK.items():
        if "cold_seconds" in (race := results[name]) and "skewed" not in name:
            saved = 1 / race["numpy64"]["rate"] - 1 / race["distmem"]["rate"]
            build, cold = race["build_seconds"], race["cold_seconds"]
            even = [
                f"{float(f'{seconds / saved:.2g}'):,.0f}" if saved > 0 else "never" for seconds in (cold, cold + build)
            ]
            rows.append(
                [
                    work.removeprefix("`contains`, ").removesuffix(", 1,000,000 points"),
                    f"{build:.1f} s",
                    f"{cold:.1f} s",
                    *even,
                ]
            )
    return table(["Polytope", "Build", "Cold start", "Points to repay the cold start", "… and the build"], rows)


def _few_table(few: Results) -> str:
    sizes = list(next(iter(few.values())))
    rows = [
        [shape, *(f"{1e3 * by[k]['distmem']:.2f} / {1e3 * by[k]['numpy64']:.2f}" if k in by else "" for k in sizes)]
        for shape, by in few.items()
    ]
    return table(["Polytope", *(f"{int(size):,} point{'s' * (size != '1')}" for size in sizes)], rows)


def _lsh_text(lsh: Results, build: Results) -> str:
    ours, theirs = (statistics.median(build[name]) for name in ("distmem", "faiss"))
    settings = lsh["settings"]
    rows = [
        [
            "Settings",
            f"{settings['probes']} probes, calibrated in {lsh['calibration_seconds']:.0f} s",
            f"nprobe {settings['nprobe']}, k_factor {settings['k_factor']}",
        ],
        ["Recall", *(f"{lsh[name]['recall']:.3f}" for name in ("distmem", "faiss"))],
        ["Build (distmem's includes writing the store)", f"{ours:.1f} s", f"{theirs:.1f} s"],
    ]
    return table(["", "distmem", "Faiss"], rows)


def _plot(lsh: Results) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    view = figure.add_subplot(xlabel="recall at 10% outside", ylabel="points per second", yscale="log")
    for name, label in (("distmem", "distmem, LSH mode"), ("faiss", "Faiss IVF1024,PQ50x4fs,RFlat")):
        view.plot(
            *zip(*((point["recall"], point["rate"]) for point in lsh["curves"][name]), strict=True), "o-", label=label
        )
    view.plot(1, lsh["exact"]["rate"], "k*", markersize=11, label="distmem, exact")
    view.grid(which="both", alpha=0.3)
    view.legend()
    figure.savefig(DOCS / "img" / "recall.png", dpi=100)


def _memory_table(scale: Results) -> str:
    def cells(run: Results) -> list[str]:
        return [f"{run['seconds']:.0f} s", f"{run['client'] / 1e9:.2f} GB", f"{run['worker'] / 1e9:.2f} GB"]

    rows = []
    for run in (scale[name] for name in ("short", "tall", "wide")):
        shape = "{:,} x {}".format(*run["shape"])
        rows += [
            [f"build {shape}", *cells(run["build"])],
            [f"… `contains`, {run['points']:,} points", *cells(run["query"])],
        ]
    rows += [[f"`contains`, 64 x 6, {int(count):,} points", *cells(run)] for count, run in scale["batches"].items()]
    workers = scale["workers"]
    return table(["Command", "Time", "Client's peak", "A worker's peak"], rows) + (
        f"\n\nAt 1,000,000 x 100, {workers['points']:,} points take {workers['1']:.0f} s on one worker process and "
        f"{workers['2']:.0f} s on two, start-up included: {workers['1'] / workers['2']:.2f}x."
    )


def _model_table(scale: Results) -> str:
    """The formulas of docs/sizing.md, beside what was measured."""
    rows = []
    for run in (scale[name] for name in ("short", "tall", "wide")):
        n, d = run["shape"]
        pairs = [
            (n * (9 * d + 52) / 1e9, run["disk_bytes"] / 1e9),
            (n * (10 * d + 61) / 1e9, run["memory_bytes"] / 1e9),
            (0.14e-6 * n * d / 2, run["build"]["seconds"]),
            (0.7 * run["points"] * n * (d + 8) / 190e9 / 2, run["query"]["job_seconds"]),
        ]
        rows.append([f"{n:,} x {d}", *(f"{model:.3g} / {measured:.3g}" for model, measured in pairs)])
    return table(["Model / measured", "Store, GB", "Memory, GB", "Build, s", "`contains`, s"], rows)


def main() -> None:
    speed, scale, page = load(RESULTS / "speed.json"), load(RESULTS / "scale.json"), DOCS / "performance.md"
    replace_section(page, "speed", speed_table(speed))
    replace_section(page, "start", _start_table(speed))
    replace_section(page, "few", _few_table(speed["few"]))
    replace_section(page, "lsh", _lsh_text(speed["lsh"], speed["build"]))
    rows = [
        [d, f"{k['rate'] / 1e9:.0f}", f"{k['peak'] / 1e9:.0f}", f"{k['rate'] / k['peak']:.0%}"]
        for d, k in speed["kernel"].items()
    ]
    replace_section(page, "kernel", table(["d", "G operations/s", "The core's peak", "Share"], rows))
    replace_section(page, "memory", _memory_table(scale))
    replace_section(DOCS / "sizing.md", "model", _model_table(scale))
    _plot(speed["lsh"])

    rows = [[f"build with center {name}", f"{run['seconds']:.0f} s"] for name, run in scale["centres"].items()]
    replace_section(DOCS / "geometry.md", "times", table(["Work", "Time"], rows))
    geometry_report.write(load(RESULTS / "geometry.json"), DOCS)


if __name__ == "__main__":
    main()
