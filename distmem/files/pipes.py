"""Input from a pipe. Readers look at a file several times, so it is first copied to a temporary one."""

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem.files.paths import absolute, is_url, open_binary, suffix

_SUFFIXES = {b"\x93NUM": ".npy", b"PAR1": ".parquet", b"PK\x03\x04": ".npz"}  # by a file's first bytes
_HEAD_BYTES = 4
_COPY_BYTES = 1 << 20  # at a time


def is_pipe(path: object) -> bool:
    """Say whether a source is standard input, a named pipe, or some other file that only this process has open."""
    if not isinstance(path, str | os.PathLike):
        return False
    name = os.fsdecode(path)
    if is_url(name):
        return False
    if name in ("-", "/dev/stdin") or name.startswith("/dev/fd/"):  # another process would see another file there
        return True
    try:
        return stat.S_ISFIFO(os.stat(absolute(name)).st_mode)
    except (OSError, ValueError):
        return False


def _copy(path: str, folder: str) -> str:
    """Copy all that comes through a pipe to a file in `folder`, and return its path."""
    name = "stdin" if path == "-" else os.path.basename(path)
    with ExitStack() as stack, Stage(f"read {name}"):
        pipe = sys.stdin.buffer if path in ("-", "/dev/stdin") else stack.enter_context(open_binary(path))
        head = pipe.read(_HEAD_BYTES)
        if not head:
            raise InputError(f"{path}: nothing came through the pipe")

        if not suffix(name):
            name += _SUFFIXES.get(head, "")
        copy = os.path.join(folder, name)
        with open(copy, "wb") as file:
            file.write(head)
            shutil.copyfileobj(pipe, file, _COPY_BYTES)
    return copy


@contextmanager
def spooled(sources: Sequence[Any]) -> Iterator[list[Any]]:
    """Yield the same sources, with a temporary file in place of each pipe. Only this process is sure to see those.

    An `InputError` from within is reworded to name the pipe, and not its copy.
    """
    with ExitStack() as stack:
        copies = {}
        for place, source in enumerate(sources):
            if is_pipe(source):
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="distmem-"))
                copies[place] = _copy(os.fsdecode(source), folder)

        try:
            yield [copies.get(place, source) for place, source in enumerate(sources)]
        except InputError as error:
            message = error.for_command
            for place, copy in copies.items():
                message = message.replace(copy, os.fsdecode(sources[place]))
            if message == error.for_command:
                raise
            raise InputError(message) from None
