"""A build's lock, under Windows' rules: no flock, and no open file can be removed."""

import fcntl
import sys
from types import SimpleNamespace

import psutil
import pytest

from distmem.files.folder import Folder
from distmem.store import claims


@pytest.fixture
def folder(tmp_path, monkeypatch):
    def remove(folder, name, remove=Folder.remove):
        if f"{folder.url}/{name}" in [file.path for file in psutil.Process().open_files()]:
            raise PermissionError("in use")
        remove(folder, name)

    def locking(descriptor, *_):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    monkeypatch.setattr(claims, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(Folder, "remove", remove)
    return Folder.at(tmp_path.resolve())


def test_the_lock_tells_a_live_build_from_a_killed_one_and_goes_at_the_end(folder):
    with claims.claim(folder):
        assert not claims.is_orphan(folder)
        left_by_a_kill = folder.read("builder")
    assert folder.names() == []
    folder.write("builder", left_by_a_kill)
    assert claims.is_orphan(folder)
