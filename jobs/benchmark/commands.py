"""Running distmem's commands, and watching what they take."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from jobs.benchmark.racing import Result

LIMITED = "--workers 2 --threads 1 --memory-limit 3GB"


def start(folder: Path, arguments: str) -> psutil.Popen:
    with (folder / "log").open("a") as log:
        return psutil.Popen([sys.executable, "-m", "distmem", *arguments.split()], cwd=folder, stderr=log)


def command(folder: Path, arguments: str) -> Result:
    """Run distmem, and give its time and the peak resident memory of the client and of the largest worker."""
    began, process, peaks = time.perf_counter(), start(folder, arguments), {}
    while process.poll() is None:
        with suppress(psutil.Error):
            for each in (process, *process.children(recursive=True)):
                peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.SubprocessError((folder / "log").read_text())
    seconds, client = time.perf_counter() - began, peaks.pop(process.pid)
    return {"seconds": seconds, "client": client, "worker": max(peaks.values(), default=0)}
