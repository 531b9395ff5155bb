"""Turn the saved results into the docs' tables and plot. Run: python -m jobs.benchmark.report"""

import statistics
from collections.abc import Iterable
from functools import reduce
from pathlib import Path
from typing import Any

from jobs.benchmark import forms_report, geometry_report, scale_report
from jobs.measure import DOCS, RAW, RESULTS, duration, figure, load, replace_section, table

Results = dict[str, Any]

PEERS = {
    "numpy64": "NumPy float64",
    "numpy32": "NumPy float32",
    "dropping64": "NumPy float64, dropping",
    "dropping32": "NumPy float32, dropping",
    "faiss_flat": "Faiss flat",
    "faiss": "Faiss fast-scan",
}
_RANDOM_SHAPES = {40: "1,000,000 x 40", 100: "1,000,000 x 100", 1000: "100,000 x 1000"}
_ORACLES = ("contains", "shoot", "margin")
_GRIDS = {
    "grid-118": "118-bus grid, 65,862 x 117",
    "grid-300": "300-bus grid, 264,862 x 299",
    "grid-500": "500-bus generators, 847,684 x 112",
    "zones": "118-bus zones, 65,862 x 13",
}
# By the way to a race within the results, and then the entrant if that is not distmem itself.
REAL = {
    **{
        f"{case}/{kind}{way}": f"{grid}: `{kind}`{after}"
        for case, grid in _GRIDS.items()
        for kind in _ORACLES
        for way, after in (("", ""), (":reduced", " after `reduce`"))
    },
    "cross-vertices/contains": "16-d cross-polytope, at its vertices",
    "cut-vertices/contains": "cut polytope's triangles, 16,240 x 435, at its vertices",
}
RANDOM = {
    **{
        f"paper-{d}{way}": work
        for d, shape in _RANDOM_SHAPES.items()
        for way, work in (
            ("", shape),
            ("/float32", f"{shape}, against the best float32 peer"),
            (":avx2", f"{shape}, with the AVX2 kernel"),
            (":portable", f"{shape}, with the portable kernel"),
        )
    },
    **{f"skewed-{d}": f"skewed, {shape}" for d, shape in _RANDOM_SHAPES.items()},
    "far": "the paper's protocol, 1,000,000 x 100",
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


HEADLINES = {
    "grid-118/contains": "`contains`, a 118-bus grid written out, 65,862 x 117",
    "zones/contains": "`contains`, that grid in zones, 65,862 x 13",
    "hull": "`contains`, a 6-d hull written out, 500,000 rows",
    "cross": "`contains`, the 20-d cross-polytope, 1,048,576 rows",
    "metabolic": "`contains`, the metabolic model iLJ478, 1,874 x 652, on its flat",
    "paper-100": "`contains`, random rows, 1,000,000 x 100",
    "rays": "`shoot`, the same, with an origin for each ray",
    "rays-from-zero": "`shoot`, the same, from one origin",
    "margin": "`margin`, the same",
}


def _race(results: Results, key: str) -> tuple[str, float, float] | None:
    """The best peer, our rate, and the ratio."""
    way, _, ours = key.partition(":")
    race = reduce(lambda found, name: found.get(name, {}), way.split("/"), results)
    if (ours := ours or "distmem") not in race:
        return None
    peer = max(set(race) & set(PEERS), key=lambda name: race[name]["rate"])
    return PEERS[peer], race[ours]["rate"], race[ours]["rate"] / race[peer]["rate"]


def speed_table(results: Results, works: dict[str, str]) -> str:
    rows = [
        [work, figure(race[1]), race[0], f"{figure(race[2])}x"]
        for key, work in works.items()
        if (race := _race(results, key))
    ]
    return table(["Work", "Queries a second", "Peer", "Ratio"], rows)


def _first_runs_table(heading: str, runs: dict[str, list[float]]) -> str:
    rows = [
        [work, duration(first), duration(second), f"{first / second:.1f}x"] for work, (first, second) in runs.items()
    ]
    return table([heading, "First run", "Second run", "Ratio"], rows)


def _write_first_runs(results: Results, page: Path) -> None:
    def total(runs: Iterable[list[float]]) -> list[float]:
        return [sum(seconds) for seconds in zip(*runs, strict=True)]

    tour = {
        f"{form}: {', '.join(f'`{name}`' for name in runs)}": total(runs.values())
        for form, runs in results["tour"].items()
    }
    replace_section(page, "tour", _first_runs_table("Commands", tour | {"All of them": total(tour.values())}))
    pentagon = {f"`{name}`": seconds for name, seconds in results["pentagon"].items()}
    replace_section(page, "pentagon", _first_runs_table("On a pentagon", pentagon))
    ours = results["build"]["distmem"]
    theirs = results["build"]["numpy"]
    text = (
        f"`build` takes {duration(ours)} for 4,000,000 x 20 from a `.npz` file. That is {ours / theirs:.1f} times "
        f"the {duration(theirs)} in which NumPy loads the file and saves it again."
    )
    replace_section(page, "large-build", text)


def _few_table(few: Results) -> str:
    rows = [
        [shape, f"{int(size):,}", *(f"{figure(1e6 * times[name])} µs" for name in ("distmem", "numpy64"))]
        for shape, by_size in few.items()
        for size, times in by_size.items()
        if size in ("1", "100")
    ]
    return table(["Polytope", "Points", "distmem", "NumPy"], rows)


def _lsh_text(lsh: Results, build: Results) -> str:
    rows = [
        ["Recall", *(f"{lsh[name]['recall']:.3f}" for name in ("distmem", "faiss"))],
        ["Points a second", *(figure(lsh[name]["rate"]) for name in ("distmem", "faiss"))],
        ["Build, in memory", *(f"{statistics.median(build[name]):.1f} s" for name in ("in_memory", "faiss"))],
    ]
    return table(["", "distmem", "Faiss"], rows)


def _ceiling_text(seconds: Results) -> str:
    if not seconds:
        return "The peak of this CPU is not measured."
    return (
        f"In a race with that peak, `shoot` reaches {seconds['peak'] / seconds['distmem']:.0%} of it. "
        f"It is {seconds['numpy64'] / seconds['distmem']:.1f} times as fast as NumPy there, "
        f"and the peak would allow {seconds['numpy64'] / seconds['peak']:.1f}."
    )


def _plot(lsh: Results) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(6.5, 4), layout="constrained")
    view = picture.add_subplot(xlabel="recall at 10% outside", ylabel="points per second", yscale="log")
    for name, label in (("distmem", "distmem, LSH mode"), ("faiss", "Faiss IVF1024,PQ50x4fs,RFlat")):
        view.plot(
            *zip(*((point["recall"], point["rate"]) for point in lsh["curves"][name]), strict=True), "o-", label=label
        )
    view.plot(1, lsh["exact"]["rate"], "k*", markersize=11, label="distmem, exact")
    view.grid(which="both", alpha=0.3)
    view.legend()
    picture.savefig(DOCS / "img" / "recall.png", dpi=100)


def main() -> None:
    speed, page = load(RESULTS / "speed.json"), DOCS / "performance.md"
    replace_section(page, "oracles", speed_table(speed, HEADLINES))
    further = {key: work for key, work in (REAL | RANDOM | AWKWARD).items() if key not in HEADLINES}
    replace_section(RAW, "oracles", speed_table(speed, further))
    _write_first_runs(load(RESULTS / "first_runs.json"), page)
    replace_section(page, "few", _few_table(speed["few"]))
    replace_section(page, "lsh", _lsh_text(speed["lsh"], speed["build"]))
    peaks = speed["kernel"].items()
    rows = [[d, figure(k["rate"] / 1e9), figure(k["peak"] / 1e9), f"{k['rate'] / k['peak']:.0%}"] for d, k in peaks]
    replace_section(RAW, "kernel", table(["d", "G operations a second", "The core's peak", "Share"], rows))
    replace_section(page, "ceiling", _ceiling_text(speed["ceiling"]))
    _plot(speed["lsh"])
    race = speed["paper-100"]
    forms_report.write(race["distmem"]["rate"] / race["numpy64"]["rate"])
    geometry_report.write(load(RESULTS / "geometry.json"))
    scale_report.write(load(RESULTS / "scale.json"))


if __name__ == "__main__":
    main()
