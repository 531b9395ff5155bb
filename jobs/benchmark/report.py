"""Turn the saved results into the docs' tables and plot. Run: python -m jobs.benchmark.report"""

import statistics
from functools import reduce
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
CPUS = {"znver3": "Zen 3", "znver4": "Zen 4", "znver5": "Zen 5"}
_ORACLES = ("contains", "shoot", "margin")
_GRIDS = {
    "grid-118": "118-bus grid, 65,862 x 117",
    "grid-300": "300-bus grid, 264,042 x 299",
    "grid-500": "500-bus generators, 847,684 x 147",
    "zones": "118-bus zones, 65,862 x 13",
}
# By the way to a race within the results, and then the entrant if that is not distmem itself.
REAL = {
    **{
        f"{case}/{kind}": f"{'… ' if kind != 'contains' else f'{grid}: '}`{kind}`"
        for case, grid in _GRIDS.items()
        for kind in _ORACLES
    },
    "hull": "6-d hull, 500,000 facets",
    "cross": "20-d cross-polytope, 1,048,576 facets",
    "cross-vertices/contains": "16-d cross-polytope, at its vertices",
    "cut-vertices/contains": "cut polytope's triangles, 16,240 x 435, at its vertices",
    "metabolic": "metabolic model iLJ478, 1,874 x 652, on its flat",
}
RANDOM = {
    **{
        f"paper-{d}{way}": work
        for d in (40, 100, 1000)
        for way, work in (
            ("", f"1,000,000 x {d}"),
            ("/float32", "… against the best float32 peer"),
            (":portable", "… with the portable kernel"),
        )
    },
    **{f"skewed-{d}": f"skewed, 1,000,000 x {d}" for d in (40, 100, 1000)},
    "rays": "`shoot`, an origin for each ray, 1,000,000 x 100",
    "margin": "`margin`, 1,000,000 x 100",
    "far": "the paper's protocol, 1,000,000 x 100",
    "lsh": "LSH mode, 1,000,000 x 100",
}
AWKWARD = {
    "tiny": "20 x 3",
    "small": "200 x 24",
    "square": "2,000 x 1000",
    "equalities": "400 dense equalities among 500 x 500",
    "cross-vertices/margin": "`margin`, 16-d cross-polytope, at its vertices",
    "cut-vertices/margin": "`margin`, cut polytope, at its vertices",
}


def _ratio(race: Results, ours: str) -> str:
    peer = max(set(race) & set(PEERS), key=lambda name: race[name]["rate"])
    ratio = race[ours]["rate"] / race[peer]["rate"]
    return f"{ratio:,.{(ratio < 20) + (ratio < 2)}f}x"


def _cells(results: Results, key: str) -> list[str]:
    way, _, ours = key.partition(":")
    race = reduce(lambda found, name: found.get(name, {}), way.split("/"), results)
    if (ours := ours or "distmem") not in race:
        return ["", ""]
    reduced = f" ({_ratio(race, 'reduced')} reduced)" if "reduced" in race else ""
    rate = float(f"{race[ours]['rate']:.3g}")
    return [f"{rate:,.0f}", f"**{_ratio(race, ours)}**{reduced}"]


def speed_table(by_cpu: dict[str, Results], works: dict[str, str]) -> str:
    by_cpu = {cpu: results for cpu, results in by_cpu.items() if any(_cells(results, key)[0] for key in works)}
    rows = [[work, *(cell for each in by_cpu.values() for cell in _cells(each, key))] for key, work in works.items()]
    header = [name for cpu in by_cpu for name in (f"{CPUS.get(cpu, cpu)}, queries/s", "Ratio")]
    return table(["Work", *header], [row for row in rows if any(row[1:])])


def _start_table(start: Results) -> str:
    cases = {"new_process": "A new process", "new_machine": "… that also compiles, on a new machine"}
    rows = [[case, *(f"{seconds:.1f} s" for seconds in start[name].values())] for name, case in cases.items()]
    return table(["10,000 x 40", "1 point", "1,000 points"], rows)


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
