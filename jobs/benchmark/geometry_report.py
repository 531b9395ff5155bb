"""The docs' tables of what `geometry` measured."""

import math
from operator import itemgetter
from typing import Any

from jobs.measure import DOCS, RAW, duration, figure, replace_section, table

Results = dict[str, Any]
PEERS = {
    "clarkson": "Clarkson on HiGHS",
    "daqp_minrep": "`daqp.minrep`",
    "cutting_planes": "HiGHS, adding rows",
    "daqp_distances": "DAQP",
    "least_margins": "NumPy, `argpartition`",
    "by_sorting": "NumPy, `argsort`",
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


def _solvers(results: Results) -> dict[str | None, list[list[str]]]:
    """The rows of a table for each peer. A case stands under its quickest."""
    tables: dict[str | None, list[list[str]]] = {}
    for name, run in sorted(results.items()):
        call, _, what = name.partition("-")
        if call in ("reduce", "maximize", "project", "tightest", "box"):
            what = what.replace("-", "-bus ").replace("bus buses", "bus grid").replace("paper", "") or "random"
            work = "`{}`, {}, {:,} x {:,}".format("bounding_box" if call == "box" else call, what, *run["shape"])
            for peer, taken in sorted(
                ((peer, each["seconds"]) for peer, each in run["peers"].items()), key=itemgetter(1)
            )[:1]:
                row = [work, duration(run["seconds"]), duration(taken), f"{figure(taken / run['seconds'])}x"]
                tables.setdefault(peer, []).append(row)
            if "box" in run:
                tables.setdefault(None, []).append([work.replace("reduce", "bounding_box"), duration(run["box"])])
            tables.setdefault(None, []).extend([[work, duration(run["seconds"])]] * (not run["peers"]))
    return tables


def _sampling(results: Results) -> str:
    rows = []
    for name, label in SAMPLED.items():
        run = results[f"sample-{name}"]
        best = max(run["hopsy"].values(), default=None)
        versus = [f"{best:,.0f}", f"{figure(run['rate'] / best)}x"] if best else ["", ""]
        rows.append([label, f"{run['count']:,}", duration(run["seconds"]), f"{run['rate']:,.0f}", *versus])
    return table(["`sample`", "Points", "Time", "Rate", "hopsy's rate", "Ratio"], rows)


def write(results: Results) -> None:
    page, tables = DOCS / "performance.md", _solvers(results)
    texts = {peer: table(["Work", "distmem", PEERS[peer], "Ratio"], rows) for peer, rows in tables.items() if peer}
    for peer in ("clarkson", "cutting_planes", "daqp_distances"):
        replace_section(page, peer, texts.pop(peer))
    run = results["reduce-500-generators"]
    shape = "{:,} x {:,}".format(*run["shape"])
    row = [f"`reduce`, 500-bus generators, {shape}", f"{run['kept']:,}", duration(run["seconds"])]
    replace_section(page, "many-dimensions", table(["Work", "Rows kept", "Time"], [row]))
    replace_section(RAW, "solvers", "\n\n".join([*texts.values(), table(["With no peer", "Time"], tables[None])]))
    replace_section(page, "sampling", _sampling(results))
    rows = [
        [
            name,
            f"{run['rows']:,}",
            duration(run["seconds"]),
            f"{math.exp(run['log']):.3g} ± {run['error']:.1%}",
            f"{math.exp(run['true']):.3g}",
        ]
        for name, run in results["volumes"].items()
    ]
    replace_section(RAW, "volumes", table(["`volume`, to 5%", "Rows", "Time", "Estimate", "True"], rows))
    runs = results["coverage"]
    within, total = (sum(run[key] for run in runs.values()) for key in ("within", "runs"))
    replace_section(
        DOCS / "sampling.md",
        "coverage",
        f"**{within / total:.1%}** of {total} estimates lie within two standard errors; a normal law gives 95.4%. "
        f"They are {total // len(runs)} seeds each on: {', '.join(runs)}.",
    )
