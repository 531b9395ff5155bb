"""The README's examples run, and the docs' links lead somewhere."""

import inspect
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distmem

TOP = Path(__file__).parents[1]
README = (TOP / "README.md").read_text()


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/hulls.md", "docs/grids.md", "docs/scenarios.md"])
def test_the_python_examples_print_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (TOP / page).read_text(), re.M | re.S)
    exec("\n".join(code for language, code in blocks if language == "python"), {"__name__": "example"})
    shown = "".join(code for language, code in blocks if language == "text")
    assert shown and capsys.readouterr().out.split() == shown.split()


def test_the_commands(run, tmp_path):
    ring = "".join(f"{bus} {bus % 3 + 1} 0 1 0 100 0 0 0 0 1 -360 360;" for bus in (1, 2, 3))
    buses = "".join(f"{bus} {kind} 0 0 0 0 1 1 0 1 1 1 1;" for bus, kind in ((1, 3), (2, 1), (3, 1)))
    files = {
        "case.m": f"function mpc = ring\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [{buses}];\n"
        f"mpc.gen = [1 0 0 0 0 1 100 1 100 0];\nmpc.branch = [{ring}];\n",
        "schedules.csv": "bus2,bus3\n50,0\n",
        "domains.csv": "hour,FR,DE,NL,ram\n1,1,0,0,7\n1,0,1,0,3\n1,0,0,1,2\n",
        "training.csv": "x,y\n0,0\n2,0\n0,2\n",
        "samples.csv": "x,y\n5,0\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    shutil.copy(Path(find_spec("cobra").origin).parent / "data" / "textbook.xml.gz", tmp_path / "iJO1366.xml.gz")
    for number, line in enumerate(re.findall(r"^distmem ((?:build|box|loading|combination) .*)$", README, re.M)):
        run(*line.split(), *["-o", f"{number // 2}.csv"] * (number % 2))
    grid, hours, hull, model = (pd.read_csv(tmp_path / f"{number}.csv") for number in range(4))
    found = grid.loading[0], *hours.upper, hull.distance[0], model.set_index("coordinate").lower["Biomass_Ecoli_core"]
    np.testing.assert_allclose(found, [0.5, 7, 3, 2, 3, 0.9 * 0.87392150697])


def test_links_lead_to_files_and_headings():
    for page in (TOP / "README.md", TOP / "jobs/results/README.md", *(TOP / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_every_public_name_and_field_is_documented():
    for name in distmem.__all__:
        thing = getattr(distmem, name)
        members = [each for key, each in vars(thing).items() if key[0] != "_" and inspect.isdatadescriptor(each)]
        members += [each for key, each in vars(thing).items() if key[0] != "_" and inspect.isroutine(each)]
        assert all(each.__doc__ for each in [thing, *members]), name
        assert all(f"{field}:" in thing.__doc__ for field in getattr(thing, "__dataclass_fields__", ())), name
