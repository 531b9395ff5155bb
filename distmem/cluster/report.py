"""Dask's performance report, which `--report` saves as a web page."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distmem._errors import InputError

_PAGE_START = b"<!doctype html"


@contextmanager
def reporting(client: Any, path: str) -> Iterator[None]:
    """Save a report of what the cluster does within this context.

    A job that fails gets its report too, unless the scheduler is gone: that would hide the failure.
    """
    from distributed import performance_report

    report = performance_report(path, mode="inline")
    report.__enter__()
    try:
        yield
    except BaseException:
        if client.status == "running":
            with suppress(Exception):
                report.__exit__(None, None, None)
        raise
    report.__exit__(None, None, None)


def check_report_path(path: str) -> None:
    """Refuse a path that cannot take a report.

    A report replaces only a web page. No input and no other output is one, whatever links lead to it.
    """
    real = os.path.realpath(path)
    if not os.path.isdir(os.path.dirname(real)):
        raise InputError(f"--report {path}: its folder does not exist")
    if os.path.isdir(real):
        raise InputError(f"--report {path} is a folder: give a file's name")
    if os.path.isfile(real):
        with open(real, "rb") as file:
            start = file.read(len(_PAGE_START))
        if start and start.lower() != _PAGE_START:
            raise InputError(f"--report {path} would write over {real}, which is no report: choose another path")
    if not real.lower().endswith((".html", ".htm")):
        raise InputError(f"--report {path}: the report is a web page, so give a path that ends in .html")
