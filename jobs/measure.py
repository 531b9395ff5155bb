"""Timing, and raw results on disk."""

import argparse
import json
import os
import platform
import tempfile
import time
from collections.abc import Callable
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


def save(path: Path, name: str, result: Any) -> None:
    """Add one result to a file that has one to a line, without risking the others."""
    results = load(path) | {"machine": machine(), name: json.loads(json.dumps(result), parse_float=_rounded)}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in results.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".partial").write_text(f"{{\n{lines}\n}}\n")
    path.with_suffix(".partial").replace(path)


def run_cases(cases: dict[str, Callable[[Path], Any]], description: str | None, output: Path) -> dict[str, Any]:
    """Run the cases that the command line names, each in an empty folder, and save their results."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    parser.add_argument("-o", "--output", type=Path, default=output)
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    for name in arguments.cases or cases:
        with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=THREADS):
            results[name], seconds = timed(cases[name], Path(folder))
        save(arguments.output, name, results[name])
        print(f"{name}: {seconds:.0f} s", flush=True)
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
