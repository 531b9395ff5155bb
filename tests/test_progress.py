"""Every stage has a name and a heartbeat, also while it counts nothing."""

import io
import logging
import sys
import threading

import numpy as np
import pytest

import distmem
from distmem import _progress
from tests import brute


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal = is_terminal
        self.heard = threading.Event()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        if "find the centre" in text:
            self.heard.set()
        return super().write(text)


class Notebook(Stream):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def stall(monkeypatch):
    """A build waits in its search for the centre, until this stream has been told so."""

    def stall(stream):
        enter = _progress.Stage.__enter__

        def enter_and_wait(stage):
            enter(stage)
            if stage.name == "find the centre":
                assert stream.heard.wait(60)
            return stage

        monkeypatch.setattr(_progress.Stage, "__enter__", enter_and_wait)
        return stream

    for name in ("LINE_SECONDS", "DRAW_SECONDS", "QUICK_SECONDS"):
        monkeypatch.setattr(_progress, name, 0.01)
    return stall


def test_a_log_gets_lines_from_a_stage_that_is_stuck(cli, stall, monkeypatch):
    np.savez("p.npz", **dict(zip("Ab", brute.cube(2), strict=True)))
    log = stall(Stream(False))
    monkeypatch.setattr(sys, "stderr", log)
    cli("build p.npz s.zarr")
    assert " build > find the centre\n" in log.getvalue() and "\r" not in log.getvalue()


@pytest.mark.parametrize("stream", [Stream(True), Notebook(False)], ids=["terminal", "notebook"])
def test_a_person_sees_one_line_which_is_cleared(stall, monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stall(stream))
    distmem.build(brute.cube(2))
    assert "find the centre" in stream.getvalue() and "\n" not in stream.getvalue()
    assert not stream.getvalue().split("\r")[-2].strip()


def test_a_program_hears_only_through_its_logger(stall, capsys, caplog):
    log = stall(Stream(False))
    handler = logging.StreamHandler(log)
    logger = logging.getLogger("distmem")
    caplog.set_level(logging.INFO, "distmem")
    logger.addHandler(handler)
    try:
        distmem.build(brute.cube(2))
    finally:
        logger.removeHandler(handler)
    assert "find the centre" in log.getvalue() and not capsys.readouterr().err
    assert "distmem-progress" not in [thread.name for thread in threading.enumerate()]
