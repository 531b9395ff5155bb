import numpy as np
import pytest
import zarr

from tests import brute


def test_membership_on_a_running_cluster(script, env, client, tmp_path):
    env["DASK_SCHEDULER_ADDRESS"] = client.scheduler.address
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert "of 50,000 points are inside" in script("jobs/examples/membership.py").stdout
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before

    with np.load(tmp_path / "membership-polytope.npz") as polytope:
        wanted = brute.contains(polytope["A"], polytope["b"], np.load(tmp_path / "membership-points.npy")[::200])
    assert 0 < wanted.mean() < 1
    assert (zarr.open_array(tmp_path / "membership-results.zarr/inside")[::200] == wanted).all()


def test_build_on_a_local_cluster_then_rays_on_a_running_one(script, env, client, tmp_path):
    assert "20,000 facets" in script("jobs/examples/build.py").stdout
    env["DASK_SCHEDULER_ADDRESS"] = client.scheduler.address
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert "20,000 of 20,000 rays hit" in script("jobs/examples/rays.py").stdout
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before

    A, b = (zarr.open_array(tmp_path / "example-polytope.zarr" / name)[:] for name in "Ab")
    directions, t = (zarr.open_array(tmp_path / "example-rays.zarr" / name)[::100] for name in ("direction", "t"))
    assert t == pytest.approx(brute.shoot(A, b, np.zeros(8), directions), rel=1e-12)
