"""The docs' tables of what `geometry` measured."""

import math
from pathlib import Path
from typing import Any

from jobs.measure import replace_section, table

Results = dict[str, Any]
PEERS = {
    "clarkson": "Clarkson on HiGHS",
    "daqp_minrep": "`daqp.minrep`",
    "cutting_planes": "HiGHS, adding rows",
    "daqp_distances": "DAQP",
    "least_margins": "NumPy, `argpartition`",
    "flux_variability": "2d warm HiGHS solves",
}
SAMPLED = {
    "cross": "16-d cross-polytope",
    "paper": "100,000 x 40",
    "zones": "118-bus zones",
    "simplex": "100-d simplex",
    "e_coli_core": "e_coli_core",
    "million": "1,000,000 x 100",
    "iLJ478": "iLJ478",
}


def _seconds(value: float) -> str:
    return f"{float(f'{value:.2g}'):g} s"


def _solvers(results: Results) -> str:
    rows = []
    for call in ("reduce", "maximize", "project", "tightest", "box"):
        for name, run in sorted(results.items()):
            if name.split("-")[0] != call:
                continue
            what = name.partition("-")[2].replace("-", "-bus ").replace("bus buses", "bus grid").replace("paper", "")
            shape = "{:,} x {}".format(*run["shape"])
            work = f"`{'bounding_box' if call == 'box' else call}`, {f'{what} ({shape})' if what else shape}"
            work += f", keeping {run['kept']:,}" if "kept" in run else ", k = 10, 1,024 points" * (call == "tightest")
            peer = min(run["peers"], key=lambda peer: run["peers"][peer]["seconds"], default=None)
            for label, seconds in ((work, run["seconds"]), ("… its `build`", run.get("build"))):
                taken = run["peers"][peer]["seconds"] if peer else None
                versus = [PEERS[peer], _seconds(taken), f"**{taken / seconds:.3g}x**"] if peer and seconds else [""] * 3
                rows += [[label, _seconds(seconds), *versus]] if seconds else []
    return table(["Work", "Time", "Peer", "Peer's time", "Ratio"], rows)


def _sampling(results: Results) -> str:
    rows = []
    for name, label in SAMPLED.items():
        run = results[f"sample-{name}"]
        best = max(run["hopsy"].values(), default=None)
        versus = [f"{best:,.0f}", f"**{run['rate'] / best:.3g}x**"] if best else ["", ""]
        rows.append([label, f"{run['count']:,}", _seconds(run["seconds"]), f"{run['rate']:,.0f}", *versus])
    return table(["`sample`", "Points", "Time", "Rate", "hopsy's rate", "Ratio"], rows)


def write(results: Results, docs: Path) -> None:
    page = docs / "performance.md"
    replace_section(page, "solvers", _solvers(results))
    replace_section(page, "sampling", _sampling(results))
    rows = [
        [
            name,
            f"{run['rows']:,}",
            _seconds(run["seconds"]),
            f"{math.exp(run['log']):.3g} ± {run['error']:.1%}",
            f"{math.exp(run['true']):.3g}",
        ]
        for name, run in results["volumes"].items()
    ]
    replace_section(page, "volumes", table(["`volume`, to 5%", "Rows", "Time", "Estimate", "True"], rows))
    runs = results["coverage"]
    within, total = (sum(run[key] for run in runs.values()) for key in ("within", "runs"))
    replace_section(
        docs / "sampling.md",
        "coverage",
        f"**{within / total:.1%}** of {total} estimates lie within two standard errors; a normal law gives 95.4%. "
        f"They are {total // len(runs)} seeds each on: {', '.join(runs)}.",
    )
