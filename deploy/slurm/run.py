"""Run a command on Dask workers that are Slurm jobs, and replace each worker when its lifetime ends.

    python deploy/slurm/run.py --interface ib0 --jobs 8 -- distmem contains poly.zarr points.zarr -o out.zarr

The scheduler runs here. The command finds it, and its TLS files, in the environment. This file stands alone.
"""

import argparse
import getpass
import math
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security
from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.utils import get_ip_interface


class ClusterError(Exception):
    pass


def duration(text: str) -> float:
    with suppress(KeyError, IndexError):
        if 0 <= (seconds := float(parse_timedelta(text))) < math.inf:
            return seconds
    raise ValueError(text)


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def size(text: str) -> int:
    return count(str(parse_bytes(text)))


def parse(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--interface", required=True, help="the network between the nodes, such as ib0")
    add("--scheduler-interface", help="its name on this node, if that differs")
    add("--jobs", type=count, default=4, help="workers to keep, one to a Slurm job (4)")
    add("--cores", type=count, default=8, help="threads of each worker (8)")
    add("--memory", type=size, default="16GB", help="memory of each worker (16GB)")
    add("--lifetime", type=duration, default="50m", help="after which a worker hands over its data and ends (50m)")
    add("--stagger", type=duration, help="lifetimes differ by up to this, either way (a tenth of the lifetime)")
    add("--partition")
    add("--account")
    add("--directive", action="append", default=[], help="a further #SBATCH line: --directive=--qos=long")
    add("--prologue", action="append", default=[], help="a shell line to run before each worker")
    add("--no-compile", action="store_true", help="leave each kernel to its first use, and start workers at once")
    add("--logs", default="slurm-logs", help="a folder that all nodes see, for logs and TLS files (slurm-logs)")
    add("--dashboard-port", type=int, default=8787, help="on 127.0.0.1 (8787)")
    add("--print-script", action="store_true", help="print the workers' batch script, and submit nothing")
    add("command", nargs="*", help="after --")
    args = parser.parse_args(words)
    if args.stagger is None:
        args.stagger = args.lifetime / 10
    if args.stagger >= args.lifetime:
        parser.error("--stagger must be less than --lifetime")
    if not (args.command or args.print_script):
        parser.error("give a command after --")
    args.logs = Path(args.logs).resolve()
    if shlex.quote(str(args.logs)) != str(args.logs):  # dask-jobqueue quotes nothing
        parser.error(f"--logs is {args.logs}: give a path without spaces or special characters")
    return args


def job_options(args: argparse.Namespace) -> dict[str, Any]:
    # Five minutes to start and to hand over, so that Slurm never kills a worker that still holds data.
    minutes = math.ceil((args.lifetime + args.stagger) / 60) + 5
    prologue = [*args.prologue, "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"]
    if not args.no_compile:  # on the node, whose CPU may not be this one's. A failure costs only time
        prologue.append(f"{shlex.quote(sys.executable)} -m distmem compile || true")
    return {
        "job_name": "distmem",
        "queue": args.partition,
        "account": args.account,
        "cores": args.cores,
        "processes": 1,  # kernels release the GIL, and threads share one copy of each shard
        "memory": args.memory,
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}:00",
        "interface": args.interface,
        "protocol": "tls",
        "log_directory": str(args.logs),
        "job_extra_directives": args.directive,
        "job_script_prologue": prologue,
        "worker_extra_args": [
            *("--lifetime", f"{args.lifetime:g}s", "--lifetime-stagger", f"{args.stagger:g}s"),
            # Even with no dashboard a worker serves HTTP, by default on every interface.
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
    }


def tls_files(folder: Path) -> dict[str, str]:
    """Dask's TLS settings. One self-signed certificate serves every role, and is its own authority."""
    files = {"ca_file": str(folder / "cluster.pem")}
    for role in ("scheduler", "worker", "client"):
        files |= {f"{role}_cert": files["ca_file"], f"{role}_key": str(folder / "cluster.key")}
    return files


def security(files: dict[str, str]) -> Security:
    return Security(require_encryption=True, **{f"tls_{name}": path for name, path in files.items()})


def batch_script(args: argparse.Namespace) -> str:
    """As it will be submitted, but for the names that only a running cluster has."""
    keys = security(tls_files(args.logs / "KEYS"))
    return SLURMJob("tls://SCHEDULER", name="NAME", security=keys, **job_options(args)).job_script()


def call(*command: str, given: str = "", env: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, input=given, env=env, capture_output=True, text=True)
    if done.returncode:
        raise ClusterError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


class Arrivals(SchedulerPlugin):
    count = 0

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.count += 1
        # When all workers have left at once, Dask keeps a task waiting for the one that it only prefers, for ever.
        with suppress(AttributeError):  # these are the scheduler's internals, which another version may not have
            for task in scheduler.unrunnable:
                if task.loose_restrictions:
                    task.worker_restrictions = None


def ended_jobs(cluster: SLURMCluster) -> dict[str, str | None]:
    """The Slurm job of each worker that is neither queued nor running; None if sbatch refused it."""
    submitted = {name: job.job_id for name, job in cluster.workers.copy().items()}
    try:
        # Without --all it leaves out hidden partitions, and a user's SQUEUE_ variables would filter it further.
        unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        alive = call(
            "squeue", "--all", "--noheader", "--format=%i", f"--user={getpass.getuser()}", env=unfiltered
        ).split()
    except ClusterError as error:  # a busy controller is no reason to lose a night's work
        print(f"warning: {error}", file=sys.stderr)
        return {}
    return {name: job for name, job in submitted.items() if job not in alive}


def keep_workers(cluster: SLURMCluster, command: subprocess.Popen[bytes], args: argparse.Namespace) -> int:
    """Keep --jobs workers in the queue until the command ends, and give its exit code.

    `cluster.adapt` cannot: it counts the workers that it has asked for, whether or not their jobs have ended.
    """
    arrivals, seen, fruitless = Arrivals(), 0, 0
    cluster.scheduler.add_plugin(arrivals)
    cluster.scale(jobs=args.jobs)
    while True:
        with suppress(subprocess.TimeoutExpired):
            return command.wait(min(30, max(1, args.lifetime / 20)))
        ended = ended_jobs(cluster)
        fruitless = fruitless + len(ended) if arrivals.count == seen else 0
        seen = arrivals.count
        if fruitless >= 3 * args.jobs and not cluster.scheduler.workers:
            raise ClusterError(f"{fruitless} Slurm jobs in a row ended without joining: see their logs in {args.logs}")
        if ended:
            for job in ended.values():
                print(f"Slurm job {job or '(refused)'} has ended: submitting another", file=sys.stderr)
            cluster.sync(cluster.scale_down, list(ended))
            cluster.scale(jobs=args.jobs)


def run(args: argparse.Namespace) -> int:
    try:
        host = get_ip_interface(args.scheduler_interface or args.interface)
    except ValueError as error:
        raise ClusterError(error) from None
    call("sbatch", "--test-only", given=batch_script(args))  # dask-jobqueue would only log a refusal
    with ExitStack() as stack:
        # Other users reach these ports too. The key lasts for this run, in a folder that only its owner can read.
        files = tls_files(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keys-", dir=args.logs))))
        request = ("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "365", "-subj", "/CN=distmem")
        call(*request, "-out", files["ca_file"], "-keyout", files["client_key"])
        scheduler = {"host": host, "dashboard_address": f"127.0.0.1:{args.dashboard_port}"}
        cluster = SLURMCluster(security=security(files), scheduler_options=scheduler, **job_options(args))
        stack.enter_context(cluster)
        print(f"dashboard: http://127.0.0.1:{cluster.scheduler.http_server.port}/status", file=sys.stderr)

        env = os.environ | {"DASK_SCHEDULER_ADDRESS": cluster.scheduler_address}
        for name, path in files.items():
            key = name if name == "ca_file" else name.replace("_", "__")
            env[f"DASK_DISTRIBUTED__COMM__TLS__{key.upper()}"] = path
        command = stack.enter_context(subprocess.Popen(args.command, env=env))
        stack.callback(command.terminate)
        code = keep_workers(cluster, command, args)
        return code if code >= 0 else 128 - code


def main() -> None:
    args = parse()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda number, _: sys.exit(128 + number))  # so that the workers' jobs are cancelled
    try:
        if args.print_script:
            print(batch_script(args), end="")
        else:
            sys.exit(run(args))
    except (ClusterError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
