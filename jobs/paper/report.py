"""Turn the saved experiments into the docs' tables and plots. Run: python -m jobs.paper.report"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jobs.measure import DOCS, RAW, RESULTS, load, replace_section, table
from jobs.paper.run import DIMENSIONS, GAUGES, POLYTOPES, SIZES

# Seconds of preprocessing, from Table 1 of Anagnostopoulos, Emiris and Fisikopoulos.
TABLE_1 = {
    40: (0.006, 0.013, 0.027, 0.057, 0.125, 0.518, 0.795),
    100: (0.015, 0.035, 0.057, 0.121, 0.230, 1.005, 1.885),
    500: (0.055, 0.108, 0.193, 0.419, 0.717, 3.396, 6.744),
    1000: (0.101, 0.192, 0.342, 0.783, 1.470, 5.500, 10.770),
}
TIMES = ("preprocessing", "lsh", "exact", "naive", "ray_lsh", "ray_exact")


def _cell(results: dict[str, Any], d: int, n: int) -> dict[str, Any]:
    """Medians of the times, and means of the rest, over the cell's polytopes."""
    runs = [results.get(f"{d} {n} {seed}", {}) for seed in range(POLYTOPES)]
    if not all(runs):
        raise SystemExit(f"d = {d}, n = {n:,} has fewer than {POLYTOPES} polytopes: finish jobs.paper.run first")
    cell = {key: (np.median if key in TIMES else np.mean)([run[key] for run in runs], axis=0) for key in runs[0]}
    errors = np.array([run["errors"] for run in runs])
    return cell | {"errors": (errors[:, 0].min(), errors[:, 1].mean(), errors[:, 2].max())}


def _plots(cells: dict[tuple[int, int], Any]) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    for d, (times, shares) in zip(DIMENSIONS, figure.subplots(2, len(DIMENSIONS), sharey="row").T, strict=True):
        for key, label in (("naive", "naive scan"), ("exact", "exact mode"), ("lsh", "the paper's LSH")):
            times.loglog(SIZES, [cells[d, n][key] for n in SIZES], "o-", markersize=3, label=label)
        times.set(title=f"d = {d}", xlabel="facets")
        for n in (5000, 10_000, 100_000, 1_000_000):
            shares.semilogx(
                [100 * (g - 1) for g in GAUGES], cells[d, n]["caught"], "o-", markersize=3, label=f"{n:,} facets"
            )
        shares.set(xlabel="% outside", ylim=(0, 1.03), xticks=[1, 10, 100], xticklabels=["1", "10", "100"])
    for view, label in ((figure.axes[0], "seconds for 2000 points"), (figure.axes[4], "share found outside")):
        view.set_ylabel(label)
        view.legend(fontsize=8)
    figure.savefig(DOCS / "img" / "paper.png", dpi=90)


def main() -> None:
    results = load(RESULTS / "paper.json")
    cells = {(d, n): _cell(results, d, n) for d in DIMENSIONS for n in SIZES}
    points, rays = [], []
    for (d, n), c in cells.items():
        seconds = (
            f"{value:.3g}"
            for value in (c["preprocessing"], TABLE_1[d][SIZES.index(n)], c["lsh"], c["exact"], c["naive"])
        )
        caught = (f"{c['caught'][GAUGES.index(gauge)]:.2f}" for gauge in (1.01, 1.1, 1.25))
        points.append([d, f"{n:,}", f"{c['walk_steps']:.0f}", *seconds, f"{c['success']:.1%}", *caught])
        errors = [f"{value:.2g}" for value in c["errors"]]
        rays.append(
            [
                d,
                f"{n:,}",
                f"{c['ray_lsh']:.3g}",
                f"{c['ray_exact']:.3g}",
                f"{c['steps']:.1f}",
                f"{c['ray_success']:.1%}",
                f"{c['ray_length']:.2g}",
                *errors,
            ]
        )
    header = [
        "d",
        "n",
        "Walk",
        "Build",
        "Table 1",
        "LSH",
        "Exact",
        "Naive",
        "Success",
        *(f"Found at {share}%" for share in (1, 10, 25)),
    ]
    replace_section(RAW, "points", table(header, points))
    header = [
        "d",
        "n",
        "LSH",
        "Exact",
        "Mean steps",
        "Within 10%",
        "Mean true length",
        *(f"{which} error" for which in ("Least", "Mean", "Greatest")),
    ]
    replace_section(RAW, "rays", table(header, rays))
    _plots(cells)


if __name__ == "__main__":
    main()
