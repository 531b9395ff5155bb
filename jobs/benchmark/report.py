"""Turn the saved results into the docs' tables and plot. Run: python -m jobs.benchmark.report"""

import statistics
from functools import reduce
from pathlib import Path
from typing import Any

from jobs.benchmark import geometry_report, scale_report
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
    **{
        f"{case}{way}": work
        for case, shape in (("tiny", "20 x 3"), ("small", "200 x 24"), ("square", "2,000 x 1000"))
        for way, work in (("", f"{shape}: `contains`"), ("-shoot", "… `shoot`"), ("-margin", "… `margin`"))
    },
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
    def cell(times: Results) -> str:
        return " / ".join(f"{float(f'{1e6 * times[name]:.2g}'):,.0f}" for name in ("distmem", "numpy64"))

    sizes = list(next(iter(few.values())))
    rows = [[shape, *(cell(by[size]) if size in by else "" for size in sizes)] for shape, by in few.items()]
    return table(["Polytope", *(f"{int(size):,} point{'s' * (size != '1')}" for size in sizes)], rows)


def _lsh_text(lsh: Results, build: Results) -> str:
    ours, stored, theirs = (statistics.median(build[name]) for name in ("in_memory", "distmem", "faiss"))
    settings = lsh["settings"]
    rows = [
        [
            "Settings",
            f"{settings['probes']} probes, calibrated in {lsh['calibration_seconds']:.0f} s",
            f"nprobe {settings['nprobe']}, k_factor {settings['k_factor']}",
        ],
        ["Recall", *(f"{lsh[name]['recall']:.3f}" for name in ("distmem", "faiss"))],
        ["Build", f"{ours:.1f} s in memory, {stored:.1f} s with a store", f"{theirs:.1f} s"],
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


def main() -> None:
    by_cpu, page = {path.stem: load(path) for path in sorted(RESULTS.glob("speed/*.json"))}, DOCS / "performance.md"
    for section, works in (("real", REAL), ("random", RANDOM)):
        replace_section(page, section, speed_table(by_cpu, works))
    # The other tables are of the CPU with the most cases.
    cpu, speed = max(by_cpu.items(), key=lambda item: len(item[1]))
    replace_section(page, "awkward", speed_table({cpu: speed}, AWKWARD))
    replace_section(page, "start", _start_table(speed["start"]))
    replace_section(page, "few", _few_table(speed["few"]))
    replace_section(page, "lsh", _lsh_text(speed["lsh"], speed["build"]))
    rows = [
        [d, f"{k['rate'] / 1e9:.0f}", f"{k['peak'] / 1e9:.0f}", f"{k['rate'] / k['peak']:.0%}"]
        for d, k in speed["kernel"].items()
    ]
    replace_section(page, "kernel", table(["d", "G operations/s", "The core's peak", "Share"], rows))
    _plot(speed["lsh"])
    geometry_report.write(load(RESULTS / "geometry.json"), DOCS)
    scale_report.write(load(RESULTS / "scale.json"), DOCS)


if __name__ == "__main__":
    main()
