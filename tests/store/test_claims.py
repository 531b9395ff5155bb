"""A build's lock, which tells a build at work from one that was killed."""

import errno
import socket

import filelock
import pytest

from distmem.files.folder import Folder
from distmem.store import claims


@pytest.fixture
def folder(tmp_path):
    return Folder.at(tmp_path)


def test_the_lock_tells_a_live_build_from_a_killed_one_and_goes_at_the_end(folder):
    with claims.claim(folder):
        assert not claims.is_orphan(folder)
        left_by_a_kill = folder.read("builder")
    assert folder.names() == []
    folder.write("builder", left_by_a_kill)
    assert claims.is_orphan(folder)


def test_only_the_builds_own_host_judges(folder, monkeypatch):
    with claims.claim(folder):
        left_by_a_kill = folder.read("builder")
    folder.write("builder", left_by_a_kill)
    monkeypatch.setattr(socket, "gethostname", lambda: "another host")
    assert not claims.is_orphan(folder)


def test_a_build_that_could_not_lock_is_never_taken_for_dead(folder, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    acquire = filelock.FileLock.acquire
    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    with claims.claim(folder):
        monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
        assert not claims.is_orphan(folder)
