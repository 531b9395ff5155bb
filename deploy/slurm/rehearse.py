"""Run run.py on a one-node Slurm of its own, and have every worker replaced mid-job.

As root, from the top of the clone, with Debian's slurm-wlm and munge: python -m deploy.slurm.rehearse
"""

import os
import socket
import sys
from pathlib import Path

import psutil

from deploy import rehearsal
from deploy.rehearsal import Stage, require

RUN = (sys.executable, Path(__file__).resolve().with_name("run.py"), "--interface", "lo", "--jobs", 2, "--cores", 1)
RUN += ("--no-compile",)  # the workers are short-lived
CONFIG = """\
ClusterName=rehearsal
SlurmctldHost={node}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={node} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def start_slurm(stage: Stage) -> str:
    """Slurm's daemons listen on every interface, so they get a host that has only loopback."""
    host, folder = stage.host(), stage.folder
    # With no address but 127.0.0.1, the resolver tells Slurm that there is no IPv4.
    rehearsal.ip("-n", host, "address", "add", "127.0.0.2/8", "dev", "lo")
    (folder / "slurm.conf").write_text(CONFIG.format(node=socket.gethostname().split(".")[0], folder=folder))
    stage.env["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    folder.chmod(0o711)  # munged insists that every user can reach its socket
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    stage.start(host, "munged", "munged", "--foreground", f"--socket={folder}/munge.socket", *files, service=True)
    stage.wait("munged", (folder / "munge.socket").exists)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    for daemon in ("slurmctld", "slurmd"):
        stage.start(host, daemon, daemon, "-D", service=True)
    stage.wait("the node", lambda: stage.run(host, "sinfo", "sinfo", "--noheader", "--format=%T").strip() == "idle")
    return host


def rehearse(stage: Stage) -> None:
    def queue() -> set[str]:
        return set(stage.run(host, "squeue", "squeue", "--noheader", "--format=%i").split())

    host = start_slurm(stage)
    rehearsal.write_inputs(stage.folder)
    run = (*RUN, "--memory", rehearsal.WORKER_MEMORY)
    stage.run(host, "build", *run, "--", *rehearsal.BUILD)
    stage.wait("the build's workers to be cancelled", lambda: not queue())
    print("built the index on Slurm", flush=True)

    query = stage.start(host, "query", *run, "--lifetime", "30s", "--stagger", "5s", "--", *rehearsal.QUERY)
    stage.wait_for_blocks(1, "query", query)
    (client,) = (child for child in psutil.Process(query.pid).children() if "contains" in child.cmdline())
    with rehearsal.held(client.pid):
        first = queue()
        require(first, "no worker is running")
        stage.wait(
            "the first workers' lifetimes", lambda: all(f"job {j} has ended" in stage.log("query") for j in first)
        )
        require(stage.blocks_written(), "the job was complete before its workers were replaced")
        print(f"jobs {', '.join(sorted(first))} ended with {stage.blocks_written()} blocks written", flush=True)
    print(stage.finish("query", query).strip())
    for job in first:
        log = (stage.folder / "slurm-logs" / f"distmem-{job}.err").read_text()
        require("worker-lifetime-reached" in log, f"job {job} did not end by its lifetime:\n{log}")
    stage.wait("the last workers to be cancelled", lambda: not queue())
    print(rehearsal.check_results(stage.folder))


if __name__ == "__main__":
    rehearsal.perform(rehearse)
