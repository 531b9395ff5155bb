import itertools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).resolve().parents[2] / "docs"
SECTIONS = [(DOCS / "tutorial.md").read_text(), *(DOCS / "walkthroughs.md").read_text().split("\n## ")[1:]]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sh"), reason="the page's commands need a POSIX shell")
@pytest.mark.parametrize("section", SECTIONS, ids=["tutorial", "hull", "fluxes", "grid", "domains"])
def test_the_page_prints_what_it_shows(section, tmp_path):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHON": sys.executable}, "capture_output": True, "text": True}
    printed = ""
    for language, code in blocks:
        if language != "text":
            shell = ["sh", "-ec", f'distmem() {{ "$PYTHON" -m distmem "$@"; }}\n{code}']
            result = subprocess.run(shell if language == "sh" else [sys.executable, "-c", code], timeout=300, **options)
            assert result.returncode == 0, result.stderr
            printed += result.stdout
    assert printed == "".join(code for language, code in blocks if language == "text")
    pictures = [name for name in re.findall(r"\(img/(.+?)\)", section) if any(name in code for _, code in blocks)]
    assert pictures
    for folder, picture in itertools.product((tmp_path, DOCS / "img"), pictures):
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")
