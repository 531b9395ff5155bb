"""Real commands, schedulers and workers, and a small batch with known answers to give them."""

import itertools
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import zarr

from tests import brute

A, b = brute.random_polytope(600, 6)
_RNG = np.random.default_rng(1)
X = brute.at_gauge(A, b, np.zeros(6), _RNG.uniform(0.7, 1.3, 1150), _RNG)
BLOCK_ROWS = 100
VIOLATED = brute.violations(A, b, X)


def check_answers(columns, violated=VIOLATED):
    inside, facet = np.asarray(columns["inside"][:]), np.asarray(columns["facet"][:])
    np.testing.assert_array_equal(inside, ~violated.any(axis=1))
    np.testing.assert_array_equal(facet == -1, inside)
    assert violated[~inside, facet[~inside]].all()


def check_zarr(path):
    check_answers(zarr.open_group(str(path), mode="r"))


def wait_for(condition, *alive):
    """The time limit only turns a hang into a failure."""
    deadline = time.monotonic() + 180
    while not (value := condition()):
        for process in alive:
            assert process.poll() is None or condition(), process.log.read_text()
        assert time.monotonic() < deadline, [process.log.read_text() for process in alive]
        time.sleep(0.02)
    return value


def identities(folder):
    """A chunk that is written again is a new file."""
    chunks = [path for path in Path(folder).glob("*/c.*") if path.suffix != ".partial"]
    return {str(path.relative_to(folder)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in chunks}


class Gate:
    """Processes that have `env` stop before they publish a file that matches `pattern`, until it opens."""

    def __init__(self, folder, pattern):
        self.folder = folder
        folder.mkdir()
        path = os.pathsep.join([str(Path(__file__).with_name("gate")), *filter(None, [os.environ.get("PYTHONPATH")])])
        self.env = {"PYTHONPATH": path, "GATE_FOLDER": str(folder), "GATE_PATTERN": pattern}

    def held(self):
        return [int(path.stem) for path in self.folder.glob("*.held")]

    def open(self):
        (self.folder / "open").touch()


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as file:
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, process_group=0, **options)

    def ends(self, code=0):
        """Wait for a `distmem` command, and give what it said."""
        self.wait(180)
        said = self.log.read_text()
        assert self.returncode == code, said
        assert "Traceback" not in said, said
        return said

    def destroy(self):
        """With all that it has started."""
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()


class Processes:
    def __init__(self, folder):
        self.folder, self.started, self._numbers = folder, [], itertools.count()

    def gate(self, pattern):
        return Gate(self.folder / f"gate{next(self._numbers)}", pattern)

    def start(self, module, *args, env=None, prefix=(), **options):
        command = [*prefix, sys.executable, "-m", module, *map(str, args)]
        log = self.folder / f"{module}{next(self._numbers)}.log"
        self.started.append(Process(command, log, cwd=self.folder, env=os.environ | (env or {}), **options))
        return self.started[-1]

    def distmem(self, *args, **options):
        return self.start("distmem", *args, **options)

    def scheduler(self, *args, **options):
        """It has `.file`, `.address` and `.http`."""
        file = self.folder / f"scheduler{next(self._numbers)}.json"
        loopback = ("--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0")
        process = self.start("dask", "scheduler", *loopback, "--scheduler-file", file, *args, **options)

        def written():
            with suppress(FileNotFoundError, ValueError):
                return json.loads(file.read_text())

        info = wait_for(written, process)
        process.file, process.address = file, info["address"]
        process.http = f"http://127.0.0.1:{info['services']['dashboard']}"
        return process

    def worker(self, scheduler, *args, **options):
        loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        sizes = ("--no-nanny", "--nthreads", 1, "--memory-limit", "3GB", "--local-directory", self.folder)
        return self.start("dask", "worker", scheduler.address, *loopback, *sizes, *args, **options)

    def close(self):
        for process in self.started:
            process.destroy()
