"""Scenarios of bounds on metabolic models. Run: python -m jobs.benchmark.knock_outs [CASE ...]

MODELS names a folder with iJO1366.mat and Recon1.mat. The peer needs cobra.
"""

import multiprocessing
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import distmem
from jobs.benchmark.commands import LIMITED, command
from jobs.benchmark.models import model_path
from jobs.benchmark.racing import Result
from jobs.cores import confined
from jobs.measure import RESULTS, THREADS, run_cases, timed

Array = np.ndarray
_ROUNDS = 3
_CHECKED_PAIRS = 2000  # half of them at random, and half with a growth that no other of those has


def _cobrapy(name: str, groups: list[list[str]] | None) -> tuple[Array, float]:
    """Knock out each reaction in two processes, or else each of these groups in one. An empty model gives -inf."""
    import cobra

    multiprocessing.set_start_method("fork", force=True)  # as in a user's process. Spawned workers lose the warm basis
    model = cobra.io.load_matlab_model(model_path(name))
    model.slim_optimize()

    def singles() -> Any:
        table = cobra.flux_analysis.single_reaction_deletion(model, processes=THREADS)
        growth = table.growth.where(table.status == "optimal", -np.inf).set_axis(table.ids.map(min))
        return growth[model.reactions.list_attr("id")]

    def without(group: list[str]) -> float:
        with model:
            for reaction in group:
                model.reactions.get_by_id(reaction).knock_out()
            return float(model.slim_optimize(error_value=-np.inf))

    values, seconds = timed(singles if groups is None else lambda: list(map(without, groups)))
    return np.array(values), seconds


def singles(folder: Path, name: str) -> Result:
    """Each side has read the model. distmem opens its store anew for each round, so no solver of its own is warm."""
    index = distmem.build(model_path(name), folder / "m.zarr")
    names = index.column_names
    scenarios = distmem.Scenarios(bounds={"scenario": names, "coordinate": names, "lower": 0, "upper": 0})
    index.maximize()  # compiles

    seconds: dict[str, list[float]] = {"cobrapy": [], "distmem": [], "with_points": []}
    for _ in range(_ROUNDS):
        ((expected, taken),), _ = confined(_cobrapy, (name, None))
        seconds["cobrapy"].append(taken)
        for entrant, points in (("distmem", False), ("with_points", True)):
            maximize = distmem.open(folder / "m.zarr").maximize
            best, taken = timed(partial(maximize, scenarios=scenarios, points=points))
            np.testing.assert_allclose(best.value, expected, rtol=1e-6, atol=1e-6)
            seconds[entrant].append(taken)
    return {entrant: statistics.median(times) for entrant, times in seconds.items()} | {"count": len(names)}


def pairs(folder: Path) -> Result:
    """The whole command, from Parquet to Parquet."""
    names = np.array(distmem.build(model_path("iJO1366"), folder / "m.zarr").column_names)
    both = np.column_stack(np.triu_indices(len(names), 1))
    coordinates = pd.Categorical.from_codes(both.ravel(), names)
    table = pd.DataFrame({"scenario": np.arange(len(both)).repeat(2), "coordinate": coordinates})
    table.assign(lower=0.0, upper=0.0).to_parquet(folder / "pairs.parquet")
    result = command(folder, f"maximize m.zarr --bounds pairs.parquet --no-points -o growth.parquet {LIMITED}")

    found = pd.read_parquet(folder / "growth.parquet")
    assert (found.scenario == np.arange(len(both))).all() and (found.status != distmem.OptimumStatus.UNPROVED).all()
    rng = np.random.default_rng(0)
    _, examples = np.unique(found.value.round(7), return_index=True)
    at_random = rng.choice(len(both), _CHECKED_PAIRS // 2, replace=False)
    picks = np.append(at_random, rng.permutation(examples)[: _CHECKED_PAIRS // 2])
    ((expected, _),), _ = confined(_cobrapy, ("iJO1366", names[both[picks]].tolist()))
    np.testing.assert_allclose(found.value[picks], expected, rtol=1e-6, atol=1e-6)
    return result | {"count": len(both)}


CASES = {**{name: partial(singles, name=name) for name in ("iJO1366", "Recon1")}, "pairs": pairs}

if __name__ == "__main__":
    run_cases(CASES, __doc__, RESULTS / "knock_outs.json")
