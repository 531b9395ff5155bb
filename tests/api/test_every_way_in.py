"""One input, sent down every way in, gets one answer."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distmem
from distmem.api import commands
from distmem.cluster import placement
from distmem.coordinator import route
from distmem.coordinator.coordinator import Coordinator
from tests import brute

A, b = brute.random_polytope(700, 6)
_RNG = np.random.default_rng(0)
X, V = brute.at_gauge(A, b, np.zeros(6), np.resize([0.5, 1.2, 0.999, 1], 40), _RNG), _RNG.standard_normal((40, 6))
# A method, the command's inputs and options, and the column to compare.
QUERIES = {
    "contains": (lambda index, x, v: index.contains(x), ["x.npy"], {}, "inside"),
    "shoot": (lambda index, x, v: index.shoot(x, v).t, ["x.npy", "v.npy"], {}, "t"),
    "margin": (lambda index, x, v: index.margin(x)[0], ["x.npy"], {}, "distance"),
    "tightest": (lambda index, x, v: index.tightest(x, 3)[1], ["x.npy"], {"k": 3}, "facet"),
    "maximize": (lambda index, x, v: index.maximize(v).value, ["v.npy"], {}, "value"),
    "project": (lambda index, x, v: index.project(x)[1], ["x.npy"], {}, "distance"),
}


@pytest.fixture
def index(cli):
    np.save("x.npy", X)
    np.save("v.npy", V)
    return distmem.build((A, b), "p.zarr", shards=3)


def in_tasks(monkeypatch, groups, ask, index):
    with monkeypatch.context() as patch:
        patch.setattr(Coordinator, "runs_inline", lambda *_: False)
        patch.setattr(placement, "group_parts", lambda *_: groups)
        return ask(index, X, V)


@pytest.mark.parametrize("name", QUERIES)
def test_they_all_take_the_one_route_to_the_same_answer(index, cli, client, monkeypatch, either_way, name):
    ask, inputs, options, column = QUERIES[name]
    query, flags = commands.QUERIES[name](**options), [f"-{key}{value}" for key, value in options.items()]
    query = query if query.search is not None else query.about(index._opened.location())
    arrays = [np.load(path) for path in inputs]
    ways = {
        "a call": lambda: ask(index, X, V),
        "one at a time": lambda: [ask(index, x, v) for x, v in zip(X, V, strict=True)],
        "in memory": lambda: ask(distmem.build((A, b)), X, V),
        "tasks": lambda: in_tasks(monkeypatch, [(0, 1, 2)], ask, distmem.open("p.zarr")),
        "tasks that read each shard": lambda: in_tasks(monkeypatch, None, ask, distmem.open("p.zarr")),
        "a lazy array": lambda: ask(index, da.from_array(X, (7, 6)), da.from_array(V, (7, 6))).compute(),
        "a solver": lambda: index._opened.oracles().ask(query, *arrays)[column],
        "run": lambda: index.run(name, *inputs, output="r.zarr", **options) and xr.open_zarr("r.zarr")[column],
        "a command": lambda: cli([name, "p.zarr", *inputs, *flags]).table[column],
    }
    expected, step, calls = ask(index, X, V), route.solve if query.search is None else route.advance, []
    monkeypatch.setattr(route, step.__name__, lambda *args: calls.append(1) or step(*args))
    for way, answer in ways.items():
        calls.clear()
        np.testing.assert_allclose(np.ravel(answer()), expected.ravel(), rtol=1e-11, atol=1e-12, err_msg=way)
        needs_no_block = (name, way) == ("contains", "one at a time")
        assert calls or needs_no_block, way
    spread = in_tasks(monkeypatch, [(0, 1), (2,)], ask, distmem.open("p.zarr", client=client))
    np.testing.assert_allclose(spread, expected, rtol=1e-11, atol=1e-12)


def test_run_resumes_what_the_command_began_and_returns_its_summary(index, cli, tmp_path):
    said = cli("contains p.zarr x.npy -o out.zarr").stderr
    summary = index.run("contains", tmp_path / "x.npy", output=tmp_path / "out.zarr")
    assert summary["resumed"] == summary["queries"] == 40 and summary["counts"] == {"inside": 30, "outside": 10}
    assert str(summary).splitlines()[-1] == said.splitlines()[-1]


def test_run_takes_the_options_of_a_table_and_an_index_in_memory(index):
    pd.DataFrame(X).add_prefix("x").assign(hour=np.arange(40) % 2).to_csv("x.csv", index=False)
    held, options = distmem.build((A, b)), {"output": "out.zarr", "names": True}
    assert held.run("contains", "x.csv", where="hour=0", **options)["counts"] == {"inside": 20}
    assert held.run("contains", "x.csv", read=distmem.ReadOptions(where={"hour": 0}), **options)["resumed"] == 20
    with pytest.raises(distmem.InputError, match="another index"):
        distmem.build((A, 2 * b)).run("contains", "x.csv", where="hour=0", **options)


@pytest.mark.parametrize(
    ("args", "options", "cause"),
    [
        (("inside", "x.npy"), {}, "no command 'inside'"),
        (("block",), {}, "no command 'block'"),
        (("shoot", "x.npy"), {}, "takes origins and directions"),
        (("margin", "x.npy"), {"mode": "lsh"}, "no option 'mode'"),
        (("box", "x.npy"), {}, "box: too many"),
        (("section", [0, 1]), {}, "Give its options by name: axes, at"),
        (("sample", 5), {"steps": 1}, "no option 'steps'"),
        (("contains", "x.npy"), {"output": "p.zarr/out.csv"}, "would write over"),
    ],
)
def test_run_explains_a_wrong_call(index, args, options, cause):
    with pytest.raises(distmem.InputError, match=cause):
        index.run(*args, **options)
