"""Against stand-ins for Slurm's commands. deploy/slurm/rehearse.py runs the real ones."""

import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

pytest.importorskip("dask_jobqueue")

from deploy.slurm import run as slurm

RUN = ("deploy/slurm/run.py", "--interface", "lo", "--dashboard-port", 0, "--jobs", 1, "--cores", 1, "--memory", "1GB")
RUN += ("--no-compile",)
needs_linux = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("openssl"), reason="needs Linux, openssl")

# Leaves a task that prefers the first worker waiting while there is no worker, as a batch does.
OUTLIVE_A_WORKER = """
import sys, time
from distributed import Client

with Client() as client:
    assert client.scheduler.address.startswith("tls://127.0.0.1:")
    while not (first := list(client.nthreads())):
        time.sleep(0.02)
    while first[0] in client.nthreads():
        time.sleep(0.02)
    sys.exit(client.submit(abs, -7, workers=first, allow_other_workers=True).result(timeout=120))
"""


@pytest.fixture
def queue(stand_in, tmp_path):
    """A job is a process, and is in the queue while its file is in this folder."""
    (tmp_path / "queue").mkdir()
    stand_in(
        "sbatch",
        """[ "$1" != --test-only ] || exec bash -n
        cp "$1" job-$$.sh
        touch queue/$$
        (bash job-$$.sh; rm queue/$$) >job-$$.log 2>&1 </dev/null &
        echo Submitted batch job $$""",
    )
    stand_in("squeue", "ls queue")
    stand_in("scancel", 'echo "$1" >>cancelled')  # a worker ends with its scheduler
    return tmp_path / "queue"


def test_the_batch_script(tmp_path):
    from distributed.cli.dask_worker import main as worker

    words = "--interface ib0 --cores 16 --memory 32GiB --lifetime 2h --partition long --directive=--qos=low"
    args = slurm.parse([*words.split(), "--prologue", "module load python", "--logs", str(tmp_path), "--print-script"])
    text = slurm.batch_script(args)
    subprocess.run(["bash", "-n"], input=text, text=True, check=True)
    lines = text.strip().splitlines()
    for directive in ("-p long", "--cpus-per-task=16", "--mem=32G", "--qos=low", "-t 02:17:00"):
        assert f"#SBATCH {directive}" in lines
    assert lines[-4] == "module load python"
    assert "OPENBLAS_NUM_THREADS=1" in lines[-3]
    assert shlex.split(lines[-2])[:4] == [sys.executable, "-m", "distmem", "compile"]

    (tmp_path / "KEYS").mkdir()
    for name in ("cluster.pem", "cluster.key"):
        (tmp_path / "KEYS" / name).touch()
    given = worker.make_context("worker", shlex.split(lines[-1])[3:]).params
    wanted = {"lifetime": "7200s", "lifetime_stagger": "720s", "nthreads": 16, "interface": "ib0", "protocol": "tls"}
    assert {name: given[name] for name in wanted} == wanted
    assert given["dashboard_address"] == "127.0.0.1:0"
    assert given["tls_key"].endswith("cluster.key")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--lifetime", "1m", "--stagger", "60s", "true"], "less than --lifetime"),
        (["--lifetime", "soon", "true"], "invalid duration"),
        (["--memory", "much", "true"], "invalid size"),
        (["--jobs", "0", "true"], "invalid count"),
        (["--logs", "my logs", "true"], "without spaces"),
        ([], "give a command"),
    ],
)
def test_bad_options(words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        slurm.parse(["--interface", "lo", *words])
    assert message in capsys.readouterr().err


@needs_linux
def test_a_worker_is_replaced_and_its_tasks_go_on(script, queue, tmp_path):
    # Only the first worker is short-lived, so that the task need not be quick.
    longer = "[ ! -e second ] || exec <&- bash <(sed '/second/d; s/--lifetime 4s/--lifetime 200s/' $0); touch second"
    command = (sys.executable, "-c", OUTLIVE_A_WORKER)
    result = script(*RUN, "--lifetime", "4s", "--prologue", longer, "--", *command, code=7)
    assert "has ended: submitting another" in result.stderr
    logs = {path.stem.removeprefix("job-"): path.read_text() for path in tmp_path.glob("job-*.log")}
    assert sorted("worker-lifetime-reached" in log for log in logs.values()) == [False, True]
    assert set((tmp_path / "cancelled").read_text().split()) == set(logs)
    assert not list(tmp_path.glob("slurm-logs/keys-*"))


@needs_linux
def test_workers_that_cannot_start_end_the_run(script, queue):
    result = script(*RUN, "--lifetime", "4s", "--prologue", "exit 1", "--", "sleep", 600, code=1)
    assert "3 Slurm jobs in a row ended without joining" in result.stderr


@needs_linux
def test_a_refused_job_is_reported_at_once(stand_in, env, tmp_path, monkeypatch):
    stand_in("sbatch", "echo invalid partition >&2; exit 1")
    monkeypatch.setenv("PATH", env["PATH"])
    with pytest.raises(slurm.ClusterError, match="sbatch failed: invalid partition"):
        slurm.run(slurm.parse(["--interface", "lo", "--logs", str(tmp_path), "true"]))


def test_a_job_in_a_hidden_partition_is_not_taken_for_ended(stand_in, env, monkeypatch):
    stand_in("squeue", 'case " $* " in *" --all "*) [ -n "$SQUEUE_STATES" ] || echo 7;; esac')
    monkeypatch.setenv("PATH", env["PATH"])
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    cluster = SimpleNamespace(workers={"queued": SimpleNamespace(job_id="7"), "gone": SimpleNamespace(job_id="8")})
    assert slurm.ended_jobs(cluster) == {"gone": "8"}
