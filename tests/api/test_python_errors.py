"""An error in Python names Python's option, and the command's names its flag."""

import pickle
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import distmem
from distmem import Hull, InputError, ReadOptions
from distmem._flags import in_python
from tests.api.test_tables import LIMITS, POINTS, READ, dense


def test_each_way_in_gets_its_own_words(cli):
    LIMITS.to_csv("limits.csv", index=False)
    assert "--rhs" in cli("build limits.csv p.zarr", code=2).stderr
    with pytest.raises(InputError, match=r"rhs.*ReadOptions") as caught:
        distmem.build("limits.csv")
    assert "--" not in str(caught.value) and str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_no_message_has_a_flag_that_python_would_show():
    package = Path(distmem.__file__).parent
    flags = {
        flag
        for path in package.rglob("*.py")
        if path.parent.name != "cli" and path.name != "_flags.py"
        for flag in re.findall(r'(?<=[ ("])--[A-Za-z][a-z-]*', path.read_text())
    }
    of_commands_in_docstrings = {"--names"}
    assert len(flags) > 20
    assert {flag for flag in flags if "--" in in_python(f"give {flag}")} <= of_commands_in_docstrings


def test_users_own_text_is_not_reworded():
    assert in_python("no column '--rhs': pass --overwrite") == "no column '--rhs': pass overwrite=True"


def test_a_frame_of_points_is_pointed_to_hull():
    with pytest.raises(InputError, match=r"distmem\.Hull"):
        distmem.build(POINTS)


@pytest.mark.parametrize(
    "call",
    [
        lambda: distmem.build(LIMITS.assign(y=[0, 0, np.nan, 1, 1]), read=READ),
        lambda: distmem.build((LIMITS[["x", "y"]].assign(y=np.inf), LIMITS.limit)),
        lambda: distmem.build(Hull(POINTS.assign(y=[0, np.nan, 1]))),
        lambda: distmem.build_family(LIMITS.assign(y=[0, 0, np.inf, 1, 1]), by="name", read=ReadOptions(rhs="limit")),
        lambda: distmem.build_family((LIMITS[["x", "y"]].assign(y=np.inf), LIMITS.limit), keys=[1] * 5),
        lambda: dense().contains(POINTS.assign(y=np.nan)),
        lambda: dense().contains([0, np.nan]),
        lambda: dense().maximize(POINTS.assign(y=np.inf)),
        lambda: dense().shoot([1, 1], POINTS.assign(y=np.nan)),
        lambda: dense().table("margin", POINTS.assign(y=["1", "2", "many"])),
    ],
)
def test_a_column_goes_by_its_name(call):
    with pytest.raises(InputError, match="'y'"):
        call()


def test_plot_takes_the_commands_own_spelling(tmp_path):
    assert "5 sides" in str(dense().run("plot", axes="y,x", at="1,1", points=POINTS, output=tmp_path / "p.svg"))


def test_the_version():
    assert distmem.__version__ == version("distmem")
