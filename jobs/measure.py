"""Timing, and raw results on disk."""

import argparse
import json
import os
import platform
import tempfile
import time
import traceback
from collections.abc import Callable, Collection
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
from threadpoolctl import threadpool_info

RESULTS = Path(__file__).parent / "results"
RAW = RESULTS / "README.md"  # every figure, as tables
DOCS = Path(__file__).parents[1] / "docs"
THREADS = 2


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def machine() -> dict[str, Any]:
    from llvmlite import binding

    versions = {name: version(name) for name in ("numpy", "numba", "dask")}
    # OPENBLAS_CORETYPE can hold NumPy to an older CPU's kernels, which would flatter every ratio.
    blas = [each.get("architecture") for each in threadpool_info() if "numpy" in each["filepath"]]
    hardware = {"cpu": binding.get_host_cpu_name(), "cores": os.cpu_count(), "blas": blas}
    return hardware | {"python": platform.python_version()} | versions


def load(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def _machine_of(results: dict[str, Any], name: str) -> dict[str, Any]:
    """This machine, once it has measured the case `name`. Under "older" are the cases that another CPU measured."""
    here = machine()
    before = results.get("machine", here)
    older = dict.fromkeys(results, before["cpu"]) | before.get("older", {})
    older = {case: cpu for case, cpu in older.items() if cpu != here["cpu"] and case not in (name, "machine")}
    return here | {"older": older} if older else here


def save(path: Path, name: str, result: Any) -> None:
    """Add one result to a file that has one to a line, without risking the others."""
    results = load(path)
    results |= {"machine": _machine_of(results, name), name: json.loads(json.dumps(result), parse_float=_rounded)}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in results.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".partial").write_text(f"{{\n{lines}\n}}\n")
    path.with_suffix(".partial").replace(path)


def run_cases(
    cases: dict[str, Callable[[Path], Any]], description: str | None, output: Path, further: Collection[str] = ()
) -> dict[str, Any]:
    """Run the cases that the command line names, each in an empty folder, and save their results.

    `further` are those that only the raw results show. A case that fails stops no other.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    parser.add_argument("--docs", action="store_true", help="by default, only the cases that the docs show")
    parser.add_argument("-o", "--output", type=Path, default=output)
    arguments = parser.parse_args()
    unknown = {*arguments.cases, *further} - set(cases)
    if unknown:
        parser.error(f"no such case: {', '.join(unknown)}")

    names = arguments.cases or [name for name in cases if not (arguments.docs and name in further)]
    results = {}
    for name in names:
        try:
            with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=THREADS):
                results[name], seconds = timed(cases[name], Path(folder))
        except Exception:
            traceback.print_exc()
            continue
        save(arguments.output, name, results[name])
        print(f"{name}: {seconds:.0f} s", flush=True)
    failed = [name for name in names if name not in results]
    if failed:
        raise SystemExit(f"these cases failed: {', '.join(failed)}")
    return results


def _rounded(text: str) -> float:
    return float(f"{float(text):.5g}")


def figure(value: float) -> str:
    """To three digits, or to two below 10."""
    return f"{float(f'{value:.{2 + (value >= 10)}g}'):,g}" if value < 1e5 else f"{float(f'{value:.3g}'):,.0f}"


def duration(seconds: float) -> str:
    """To two digits."""
    value, unit = (1e3 * seconds, "ms") if seconds < 0.1 else (seconds, "s")
    return f"{float(f'{value:.2g}'):,g} {unit}"


def table(header: list[str], rows: list[list[Any]]) -> str:
    """As Markdown."""
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [header, ["---"] * len(header), *rows])


def replace_section(page: Path, name: str, text: str) -> None:
    """Put `text` between a docs page's `<!-- name -->` and the next `<!-- end -->`."""
    head, marker, rest = page.read_text().partition(f"<!-- {name} -->\n")
    if not marker:
        raise ValueError(f"{page} has no section {name}")
    page.write_text(f"{head}{marker}{text}\n{rest[rest.index('<!-- end -->') :]}")
