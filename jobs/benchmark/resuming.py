"""What a killed build's rerun costs."""

import os
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas
import psutil

from distmem.store import receipts
from jobs.benchmark.commands import LIMITED, command, start
from jobs.benchmark.racing import Result


def _steps_done(folder: Path) -> int:
    with suppress(OSError):
        for each in folder.glob(f"p.zarr/*/{receipts.FOLDER}"):
            return sum(not name.endswith(".partial") for name in os.listdir(each))
    return 0


def _whole(folder: Path, job: str) -> tuple[float, int, float]:
    """A build's time; and at three quarters of it, the steps that were done, and the time since the last of them."""
    began, process, reached = time.perf_counter(), start(folder, job), {0: 0.0}
    while process.poll() is None:
        reached.setdefault(_steps_done(folder), time.perf_counter() - began)
        time.sleep(0.05)
    if process.returncode:
        raise subprocess.SubprocessError((folder / "log").read_text())
    seconds = time.perf_counter() - began
    steps = max(count for count, when in reached.items() if when <= 0.75 * seconds)
    return seconds, steps, 0.75 * seconds - reached[steps]


def _kill(folder: Path, job: str, steps: int, delay: float) -> None:
    """By progress, since one run can be a third quicker than the one before."""
    process = start(folder, job)
    while process.poll() is None and _steps_done(folder) < steps:
        time.sleep(0.05)
    time.sleep(delay)
    with suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                each.kill()
    process.wait()


def killed_build(source: str, n: int, folder: Path) -> Result:
    """The client and its workers are killed where a whole build stood after three quarters of its time."""
    command(folder, f"generate random -d 40 -n {n} -o p.npz")
    job, runs = f"build {source} p.zarr {LIMITED}", []
    if source == "p.csv":
        job += " --rhs b"
        rows = np.load(folder / "p.npz")
        values = np.column_stack([rows["A"], rows["b"]]).astype(int)
        pandas.DataFrame(values, columns=[*(f"x{j}" for j in range(40)), "b"]).to_csv(folder / source, index=False)
    for _ in range(3):
        whole, steps, delay = _whole(folder, job)
        shutil.rmtree(folder / "p.zarr")
        _kill(folder, job, steps, delay)
        if not (folder / "p.zarr" / "zarr.json").exists():  # else it finished within the delay
            runs.append({"whole": whole, "rerun": command(folder, job)["seconds"]})
            command(folder, "verify p.zarr")
        shutil.rmtree(folder / "p.zarr")
    return {"shape": [n, 40], "runs": runs}
