"""What the rehearsals share: hosts in network namespaces, a batch, and its check by brute force."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import zarr

N_FACETS, N_DIMS, N_POINTS = 128, 8, 2_000_000
# So little memory keeps the blocks small: there are many more of them than a client keeps in flight.
WORKER_MEMORY = "800MB"
BUILD = ("distmem", "build", "polytope.npz", "index.zarr", "--shards", "2")
QUERY = ("distmem", "contains", "index.zarr", "points.npy", "-o", "results.zarr")
_PATIENCE = 300  # seconds


class RehearsalError(Exception):
    pass


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise RehearsalError(otherwise)


def ip(*words: str) -> None:
    done = subprocess.run(["ip", *words], capture_output=True, text=True)
    require(done.returncode == 0, f"ip {' '.join(words)}: {done.stderr.strip()}")


def can_make_namespaces() -> bool:
    if not (shutil.which("ip") and shutil.which("nsenter")):
        return False
    name = f"distmem-{uuid.uuid4().hex[:8]}"
    try:
        ip("netns", "add", name)
        ip("netns", "delete", name)
    except RehearsalError:
        return False
    return True


def _remove_host(host: str) -> None:
    # Nothing but this rehearsal's processes is in the namespace, and daemons there may have lost their parent.
    while pids := subprocess.run(["ip", "netns", "pids", host], capture_output=True).stdout.split():
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        time.sleep(0.05)
    ip("netns", "delete", host)


class Stage(ExitStack):
    """A folder that all hosts share. On exit, the hosts go, with all that runs on them."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.services: dict[str, subprocess.Popen[bytes]] = {}
        # The caller's Dask and Slurm settings are for a real cluster.
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("DASK_", "SLURM_", "SBATCH_"))}
        self.env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
        self.env["DASK_TEMPORARY_DIRECTORY"] = str(folder)

    def host(self) -> str:
        name = f"distmem-{uuid.uuid4().hex[:8]}"
        ip("netns", "add", name)
        self.callback(_remove_host, name)
        ip("-n", name, "link", "set", "lo", "up")
        return name

    def start(self, host: str, name: str, *command: object, service: bool = False) -> subprocess.Popen[bytes]:
        """Run a command on a host. A service that ends fails the rehearsal."""
        words = ["nsenter", f"--net=/run/netns/{host}", *map(str, command)]
        with open(self.folder / f"{name}.log", "wb") as log:
            process = subprocess.Popen(
                words, cwd=self.folder, env=self.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self.callback(process.wait)
        self.callback(process.kill)
        if service:
            self.services[name] = process
        return process

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait(self, what: str, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            for name, process in self.services.items():
                if process.poll() is not None:
                    raise RehearsalError(f"{name} ended while waiting for {what}:\n{self.log(name)}")
            require(time.monotonic() < deadline, f"gave up waiting for {what}")
            time.sleep(0.01)

    def finish(self, name: str, process: subprocess.Popen[bytes]) -> str:
        self.wait(f"{name} to end", lambda: process.poll() is not None)
        require(process.returncode == 0, f"{name} failed:\n{self.log(name)}")
        return self.log(name)

    def run(self, host: str, name: str, *command: object) -> str:
        return self.finish(name, self.start(host, name, *command))

    def blocks_written(self) -> int:
        return len(list(self.folder.glob("results.zarr/unfinished/[0-9]*.json")))

    def wait_for_blocks(self, count: int, name: str, process: subprocess.Popen[bytes]) -> None:
        self.wait("the first results", lambda: self.blocks_written() >= count or process.poll() is not None)
        require(process.poll() is None, f"{name} ended too soon:\n{self.log(name)}")


@contextmanager
def held(pid: int) -> Iterator[None]:
    """Stop a client from submitting more blocks, so that a fault falls mid-job however fast the machine is."""
    client = psutil.Process(pid)
    client.suspend()
    try:
        yield
    finally:
        client.resume()


def write_inputs(folder: Path, n_points: int = N_POINTS) -> None:
    rng = np.random.default_rng(0)
    np.savez(folder / "polytope.npz", A=rng.standard_normal((N_FACETS, N_DIMS)), b=rng.uniform(5, 8, N_FACETS))
    np.save(folder / "points.npy", rng.standard_normal((n_points, N_DIMS)))


def check_results(folder: Path) -> str:
    """Compare every answer with the rule in plain float64, which shares no code with distmem."""
    with np.load(folder / "polytope.npz") as polytope:
        A, b = polytope["A"], polytope["b"]
    points, norms = np.load(folder / "points.npy", mmap_mode="r"), np.linalg.norm(A, axis=1)
    inside, facet = (zarr.open_array(folder / "results.zarr" / name, mode="r")[:] for name in ("inside", "facet"))
    require(len(inside) == len(facet) == len(points), f"{len(inside):,} answers for {len(points):,} points")
    for start in range(0, len(points), 1024):
        part = slice(start, start + 1024)
        x, named = points[part], facet[part]
        violated = (x @ A.T - b) / norms > 1e-12 + 1e-12 * np.linalg.norm(x, axis=1, keepdims=True)
        outside = violated.any(axis=1)
        named_well = np.where(outside, (named >= 0) & violated[np.arange(len(x)), named], named == -1)
        right = (inside[part] != outside) & named_well
        require(right.all(), f"the answer for point {start + np.argmin(right)} is wrong")
    return f"all {len(points):,} answers match float64 brute force ({inside.sum():,} inside)"


def perform(rehearse: Callable[[Stage], None]) -> None:
    """Run a rehearsal as a program. Its folder is kept only if it fails."""
    if not can_make_namespaces():
        sys.exit("error: cannot make network namespaces: run as root on Linux, with iproute2 and nsenter")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the hosts are removed
    folder = Path(tempfile.mkdtemp(prefix="distmem-"))
    try:
        with Stage(folder) as stage:
            rehearse(stage)
    except RehearsalError as error:
        sys.exit(f"error: {error}\nThe logs are in {folder}")
    shutil.rmtree(folder)
