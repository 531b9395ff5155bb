"""The README's examples run, and the docs' links lead somewhere."""

import re
from pathlib import Path

import numpy as np

from tests import brute

TOP = Path(__file__).parents[1]
README = (TOP / "README.md").read_text()


def test_the_python_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", README, re.S)[1], names)
    expected = brute.contains(names["A"], names["b"], names["points"][:100])
    assert 0 < expected.sum() < 100
    np.testing.assert_array_equal(names["inside"][:100], expected)


def test_the_commands(run, tmp_path):
    for line in re.findall(r"^distmem (\w+ cross.*)$", README, re.M):
        run(*line.split())
    assert (tmp_path / "answers.csv").read_text().split() == ["inside,facet", *["true,-1"] * 1000]


def test_links_lead_to_files():
    for page in (TOP / "README.md", *(TOP / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
