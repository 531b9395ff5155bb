"""The README's examples run, and the docs' links lead somewhere."""

import inspect
import os
import re
import shutil
import subprocess
import sys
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


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sh"), reason="the commands need a POSIX shell")
def test_the_commands_run_as_they_stand_but_for_fewer_rows(tmp_path):
    script = "".join(re.findall(r"^```sh\n(.*?)^```", README, re.M | re.S)).replace("-n 1000000 ", "-n 3000 ")
    shell = f'python() {{ "$PYTHON" "$@"; }}\ndistmem() {{ "$PYTHON" -m distmem "$@"; }}\n{script}'
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHON": sys.executable}, "capture_output": True, "text": True}
    result = subprocess.run(["sh", "-ec", shell], timeout=300, **options)
    assert result.returncode == 0, result.stderr

    inside, loadings, ranges, mixes, fluxes = (
        pd.read_csv(tmp_path / name) for name in re.findall(r"\.zarr .*-o (.*)", script)
    )
    rows = np.load(tmp_path / "rows.npz")
    np.testing.assert_array_equal(
        inside.inside, (np.load(tmp_path / "points.npy") @ rows["A"].T <= rows["b"]).all(axis=1)
    )
    assert 0 < (loadings.loading > 1).mean() < 1 and (ranges.lower < ranges.upper).sum() == 24 * 4
    np.testing.assert_allclose(mixes.groupby("point").weight.sum(), np.ones(100))
    assert fluxes.set_index("coordinate").lower["Biomass_Ecoli_core"] == pytest.approx(0.9 * 0.87392150697)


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
