"""The README's examples run, and the docs' links lead somewhere."""

import inspect
import re
from pathlib import Path

import numpy as np

import distmem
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
