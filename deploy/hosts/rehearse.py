"""Run scheduler.sh and worker.sh on three hosts of this machine, over TLS, and cut a worker off mid-job.

As root, from the top of the clone: python -m deploy.hosts.rehearse
"""

import re
import time
from pathlib import Path

from deploy import rehearsal
from deploy.rehearsal import Stage, ip, require

HERE = Path(__file__).resolve().parent
# These exist only in the rehearsal's namespaces, which have no route to anywhere else.
HEAD, KEPT, CUT = "10.77.0.1", "10.77.0.2", "10.77.0.3"
SCHEDULER = f"tls://{HEAD}:8786"
TLS = ("--tls-ca-file", "cluster.pem", "--tls-cert", "cluster.pem", "--tls-key", "cluster.key")
CERTIFICATE = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=distmem -out cluster.pem -keyout cluster.key"


def make_network(stage: Stage) -> dict[str, str]:
    hosts = {address: stage.host() for address in (HEAD, KEPT, CUT)}
    ip("-n", hosts[HEAD], "link", "add", "net0", "type", "bridge")
    for number, address in enumerate((KEPT, CUT)):
        port = f"port{number}"
        ip("-n", hosts[HEAD], "link", "add", port, "type", "veth", "peer", "name", "net0", "netns", hosts[address])
        ip("-n", hosts[HEAD], "link", "set", port, "master", "net0", "up")
    # A bridge otherwise borrows its hardware address from a port, and may change it when ports do.
    ip("-n", hosts[HEAD], "link", "set", "net0", "address", "02:00:00:00:00:01")
    for address, host in hosts.items():
        ip("-n", host, "address", "add", f"{address}/24", "dev", "net0")
        ip("-n", host, "link", "set", "net0", "up")
    return hosts


def check_ports(stage: Stage, hosts: dict[str, str]) -> None:
    for address, host in hosts.items():
        listening = {
            line.split()[3].rpartition(":")[0] for line in stage.run(host, "ports", "ss", "-Htln").splitlines()
        }
        require(listening == {address, "127.0.0.1"}, f"{address} listens on {sorted(listening)}")


def rehearse(stage: Stage) -> None:
    hosts = make_network(stage)
    head = hosts[HEAD]
    # A cut link says nothing: Dask notices by this timeout. 11 s is the least that it takes; its default is 30 s.
    stage.env["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "11s"
    stage.run(head, "openssl", *CERTIFICATE.split())
    stage.start(head, "scheduler", HERE / "scheduler.sh", "--host", HEAD, *TLS, service=True)
    for address in (KEPT, CUT):
        options = ("--interface", "net0", "--nthreads", 1, "--memory-limit", rehearsal.WORKER_MEMORY, *TLS)
        stage.start(hosts[address], address, HERE / "worker.sh", SCHEDULER, "--no-compile", *options, service=True)
    rehearsal.write_inputs(stage.folder)
    stage.wait("the workers", lambda: all("Registered to" in stage.log(address) for address in (KEPT, CUT)))
    check_ports(stage, hosts)
    print(f"two workers have joined {SCHEDULER}", flush=True)

    stage.run(head, "build", *rehearsal.BUILD, "--scheduler", SCHEDULER, *TLS)
    query = stage.start(head, "query", *rehearsal.QUERY, "--scheduler", SCHEDULER, *TLS)
    # Blocks go to the workers in turn and land in order, so one beyond the first eight in flight shows both at work.
    stage.wait_for_blocks(10, "query", query)
    with rehearsal.held(query.pid):
        del stage.services[CUT]
        ip("-n", hosts[CUT], "link", "set", "net0", "down")
        cut_at, written = time.monotonic(), stage.blocks_written()
    print(f"cut {CUT} off with {written} blocks written", flush=True)
    summary = stage.finish("query", query).strip()
    print(f"the job ended {time.monotonic() - cut_at:.0f} s later:\n{summary}")

    lost = re.search(
        rf"Removing worker 'tls://{re.escape(CUT)}:\d+' caused the cluster to lose", stage.log("scheduler")
    )
    require(lost, "the worker that was cut off held nothing of the job, so this run shows nothing")
    print(rehearsal.check_results(stage.folder))


if __name__ == "__main__":
    rehearsal.perform(rehearse)
