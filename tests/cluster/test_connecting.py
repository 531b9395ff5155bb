"""The clusters that commands start and join."""

import os
import signal

import dask
import psutil
import pytest

from tests.processes import check_zarr, wait_for

JOB = ("contains", "p.zarr", "x.npy", "-o", "out.zarr")


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("blow", ["ctrl-c", "kill"])
def test_a_local_cluster_is_on_loopback_and_ends_with_its_command(batch, processes, command, blow):
    gate = processes.gate(r"facet/c\.11$")
    workers = 2 if blow == "ctrl-c" else 1
    job = processes.distmem(*JOB, "--workers", workers, "--threads", 1, env=gate.env)
    wait_for(lambda: gate.held() and os.path.exists("out.zarr/unfinished/0.json"), job)
    family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
    connections = [connection for process in family for connection in process.net_connections()]
    ports = [connection.laddr for connection in connections if connection.status == psutil.CONN_LISTEN]
    # The scheduler and its dashboard; and for each worker its nanny, itself and its HTTP server.
    assert len(ports) >= 2 + 3 * workers and {port.ip for port in ports} == {"127.0.0.1"}
    assert "dashboard: http://127.0.0.1:" in job.log.read_text()
    if blow == "kill":
        job.kill()
    else:
        os.killpg(job.pid, signal.SIGINT)  # as a terminal does
        job.ends(1)
    wait_for(lambda: not any(map(running, family)))
    assert "resumed" in command(*JOB)
    check_zarr("out.zarr")


def test_a_job_runs_over_tls_and_not_without_a_certificate(batch, processes, command):
    pytest.importorskip("cryptography")
    from distributed import Security

    for name in ("ours", "theirs"):
        security = Security.temporary()
        (batch / f"{name}.pem").write_text(security.tls_client_cert)
        (batch / f"{name}.key").write_text(security.tls_client_key)

    def tls(name):
        return "--tls-ca-file", "ours.pem", "--tls-cert", f"{name}.pem", "--tls-key", f"{name}.key"

    scheduler = processes.scheduler("--no-dashboard", "--protocol", "tls", *tls("ours"))
    processes.worker(scheduler, "--protocol", "tls", *tls("ours"))
    assert scheduler.address.startswith("tls://")
    command(*JOB, "--scheduler", scheduler.address, *tls("ours"))
    check_zarr("out.zarr")
    assert "--tls-ca-file" in command(*JOB, "--scheduler", scheduler.address, code=2)
    assert "--tls-ca-file" in command(*JOB, "--scheduler-file", scheduler.file, code=2)
    impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
    stranger = processes.distmem(*JOB, "--scheduler", scheduler.address, *tls("theirs"), env=impatient)
    assert f"cannot connect to the scheduler at {scheduler.address}" in stranger.ends(1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--workers", 1, "--scheduler-file", "s.json"], "exclude each other"),
        (["--report", "r.html"], "needs a cluster"),
        (["--workers", 1, "--report", "none/r.html"], "does not exist"),
        (["--workers", 1, "--report", "."], "is a folder"),
        (["--memory-limit", "plenty"], "such as 4GB"),
        (["--scheduler-file", "x.npy"], "not a scheduler file"),
    ],
)
def test_cluster_options_that_make_no_sense_are_refused(batch, command, options, words):
    with dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        assert words in command(*JOB, *options, code=2)
