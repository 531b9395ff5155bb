import shutil

import numpy as np
import pytest
import zarr

from deploy import rehearsal
from deploy.hosts.rehearse import rehearse
from tests import brute

SCHEDULER, WORKER = "deploy/hosts/scheduler.sh", "deploy/hosts/worker.sh"
TLS = ["--tls-ca-file", "a ca", "--tls-cert=cert", "--tls-key", "key"]


@pytest.fixture
def echoing_dask(stand_in, tmp_path):
    stand_in("dask", 'printf "%s|" "$OPENBLAS_NUM_THREADS" "$DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION" "$@"')
    stand_in("distmem", 'echo "$@" >>distmem-calls; exit 1')  # its failure must not keep a worker from starting
    for name in ("a ca", "cert", "key"):
        (tmp_path / name).touch()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ([SCHEDULER, "--no-tls"], "name one network"),
        ([SCHEDULER, "--host=0.0.0.0", "--no-tls"], "name one network"),
        ([SCHEDULER, "--host"], "needs a value"),
        ([SCHEDULER, "--interface", "absent0", "--no-tls"], "no IPv4 address"),
        ([SCHEDULER, "--host", "127.0.0.1"], "or --no-tls"),
        ([SCHEDULER, "--host", "127.0.0.1", *TLS[:3]], "or --no-tls"),
        ([SCHEDULER, "--host", "127.0.0.1", "--no-tls", *TLS], "exclude each other"),
        ([SCHEDULER, "--host", "127.0.0.1", "--tls-key", "absent"], "cannot read"),
        ([WORKER, "--host", "127.0.0.1", "--no-tls"], "give the scheduler"),
        ([WORKER, "tcp://127.0.0.1:8786", "--host", "127.0.0.1", *TLS], "does not match"),
    ],
)
def test_unsafe_or_mistaken_settings_start_nothing(script, echoing_dask, command, message):
    result = script(*command, code=2)
    assert message in result.stderr
    assert not result.stdout


def test_a_worker_first_compiles_unless_told_not_to(script, echoing_dask, tmp_path):
    command = (WORKER, "tcp://127.0.0.1:8786", "--host", "127.0.0.1", "--no-tls")
    said = script(*command, "--no-compile").stdout
    assert not (tmp_path / "distmem-calls").exists()
    assert script(*command).stdout == said
    assert (tmp_path / "distmem-calls").read_text() == "compile\n"


def test_settings_reach_dask(script, echoing_dask, env):
    env["OPENBLAS_NUM_THREADS"] = "64"
    said = script(WORKER, "tls://127.0.0.1:8786", "--host", "127.0.0.1", *TLS, "--nthreads", 3).stdout
    assert said.startswith("1|True|worker|tls://127.0.0.1:8786|")
    for part in ("--host|127.0.0.1", "--protocol|tls", "--tls-ca-file|a ca", "--tls-cert|cert", "--nthreads|3"):
        assert f"|{part}|" in said
    said = script(SCHEDULER, "--host", "127.0.0.1", "--no-tls").stdout
    assert said == "1||scheduler|--dashboard-address|127.0.0.1:8787|--host|127.0.0.1|--protocol|tcp|"


@pytest.mark.parametrize("fault", ["inside", "facet", "short"])
def test_the_rehearsals_check_finds_one_wrong_answer(tmp_path, fault):
    rehearsal.write_inputs(tmp_path, 1500)
    with np.load(tmp_path / "polytope.npz") as polytope:
        violated = brute.violations(polytope["A"], polytope["b"], np.load(tmp_path / "points.npy"))
    inside = ~violated.any(axis=1)
    facet = np.where(inside, -1, violated.argmax(axis=1))

    def check(count):
        for name, column in {"inside": inside, "facet": facet}.items():
            zarr.create_array(tmp_path / "results.zarr" / name, data=column[:count], overwrite=True)
        rehearsal.check_results(tmp_path)

    check(1500)
    last = np.flatnonzero(~inside)[-1]
    if fault == "inside":
        inside[last] = True
    if fault == "facet":
        facet[last] = violated[last].argmin()
    with pytest.raises(rehearsal.RehearsalError, match="1,499 answers" if fault == "short" else f"point {last} "):
        check(1499 if fault == "short" else 1500)


def test_a_job_outlives_a_cut_link(tmp_path, capsys):
    if not (shutil.which("openssl") and rehearsal.can_make_namespaces()):
        pytest.skip("needs openssl, and the right to make network namespaces")
    with rehearsal.Stage(tmp_path) as stage:
        rehearse(stage)
    assert "all 2,000,000 answers match" in capsys.readouterr().out
    (tmp_path / "points.npy").unlink()
