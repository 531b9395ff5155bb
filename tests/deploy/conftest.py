import os
import subprocess
import sys
from pathlib import Path

import pytest

TOP = Path(__file__).resolve().parents[2]


@pytest.fixture
def env():
    clean = {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}
    return clean | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture
def script(tmp_path, env):
    """Run a script of the repository in the test's folder, and check its exit code."""

    def run(path, *args, code=0):
        command = [*([sys.executable] if path.endswith(".py") else []), TOP / path, *map(str, args)]
        result = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300)
        assert result.returncode == code, result.stderr
        return result

    return run


@pytest.fixture
def stand_in(tmp_path, env):
    """Put a shell script on the PATH, in place of a program."""
    folder = tmp_path / "bin"
    folder.mkdir()
    env["PATH"] = f"{folder}{os.pathsep}{env['PATH']}"

    def make(name, body):
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)

    return make
