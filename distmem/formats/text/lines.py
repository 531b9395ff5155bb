"""Text files as a stream of lines."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from itertools import chain

import webencodings

from distmem._errors import InputError
from distmem.files.paths import open_binary
from distmem.formats.sources import parsing

MAX_LINE_LENGTH = 1 << 24  # characters: over 1,600 for each of MAX_DIMS columns
_CHUNK = 1 << 20


def open_text(path: str, encoding: str | None = None) -> Iterator[str]:
    """A file's text in pieces: as its byte-order mark says, else in `encoding`, else in UTF-8.

    With no `encoding`, bytes that are not UTF-8 become lone surrogates, so that they do no harm in a comment.
    Pass any name that you keep through `check_decoded`.
    """
    try:
        " ".encode(encoding or "utf-8")  # Python's codecs include some that are not for text
        codec = webencodings.Encoding(encoding, codecs.lookup(encoding or "utf-8"))
        pieces, _ = webencodings.iter_decode(read_chunks(path), codec, "strict" if encoding else "surrogateescape")
        yield from pieces
    except LookupError as error:
        raise InputError(f"--encoding {encoding}: no such text encoding. Try utf-8, utf-16-le or cp1252") from error
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}). Name its encoding with --encoding") from error


def open_lines(path: str, encoding: str | None = None) -> Iterator[str]:
    """The lines of `open_text`, without their ends (LF, CRLF or CR)."""
    return chain.from_iterable(open_line_batches(path, encoding))


def open_line_batches(path: str, encoding: str | None = None) -> Iterator[list[str]]:
    """The lines of `open_lines`, about a megabyte at a time."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    pending = ""
    n_lines = 0
    for text in map(newlines.decode, open_text(path, encoding)):
        if "\0" in text:
            line = n_lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{path}, line {line}: a NUL byte, so this is not plain text. If it is an Excel workbook or another "
                "binary file, correct its suffix. If it is UTF-16, add --encoding utf-16-le"
            )
        lines = text.split("\n")
        lines[0] = pending + lines[0]
        if len(lines[0]) > MAX_LINE_LENGTH:  # no other line can be longer than one chunk
            raise InputError(
                f"{path}, line {n_lines + 1}: longer than the limit of {MAX_LINE_LENGTH:,} characters. "
                "Write one row to a line"
            )
        pending = lines.pop()
        n_lines += len(lines)
        if lines:
            yield lines
    if pending.strip("\x1a"):  # the end-of-file mark of DOS tools
        yield [pending.rstrip("\x1a")]


def read_chunks(path: str) -> Iterator[bytes]:
    """A file's bytes, unpacked if they are gzip."""
    damage = EOFError, zlib.error, gzip.BadGzipFile
    with open_binary(path) as file, parsing(f"{path}: its gzip data is cut short or damaged", "Copy it again", *damage):
        chunk = file.read(_CHUNK)
        if chunk.startswith(b"\x1f\x8b"):
            file.seek(0)
            file = gzip.GzipFile(fileobj=file, mode="rb")
            chunk = file.read(_CHUNK)
        yield from chain([chunk], iter(lambda: file.read(_CHUNK), b""))
