"""Reads a text file, gzipped or not and in any encoding, as a stream of lines."""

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
CHUNK_BYTES = 1 << 20  # that are read at a time: more take memory, and fewer take more calls
_GZIP_MAGIC = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"


def open_text(path: str, encoding: str | None = None) -> Iterator[str]:
    """Yield a file's text in pieces, decoded as its byte-order mark says, else in `encoding`, else in UTF-8.

    With no `encoding`, bytes that are not UTF-8 become lone surrogates, so that they do no harm in a comment.
    Pass any name that you keep through `check_decoded`.
    """
    try:
        " ".encode(encoding or "utf-8")  # Python's codecs include some that are not for text
        codec = webencodings.Encoding(encoding, codecs.lookup(encoding or "utf-8"))
        errors = "strict" if encoding else "surrogateescape"
        pieces, _ = webencodings.iter_decode(read_chunks(path), codec, errors)
        yield from pieces
    except LookupError as error:
        raise InputError(f"--encoding {encoding}: no such text encoding. Try utf-8, utf-16-le or cp1252") from error
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}). Name its encoding with --encoding") from error


def open_lines(path: str, encoding: str | None = None) -> Iterator[str]:
    """Stream a file's lines without their ends (LF, CRLF or CR). They are decoded as by `open_text`."""
    return chain.from_iterable(open_line_batches(path, encoding))


def open_line_batches(path: str, encoding: str | None = None) -> Iterator[list[str]]:
    """Yield a file's lines without their ends, in lists of about `CHUNK_BYTES`."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    pending = ""  # the start of a line whose end is in a later chunk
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
    if pending.strip(_DOS_END_OF_FILE):
        yield [pending.rstrip(_DOS_END_OF_FILE)]


def read_chunks(path: str) -> Iterator[bytes]:
    """Yield a file's bytes in chunks, unpacked if they are gzip. An empty file gives one empty chunk."""
    problem = f"{path}: its gzip data is cut short or damaged"
    with open_binary(path) as file, parsing(problem, "Copy it again", EOFError, zlib.error, gzip.BadGzipFile):
        chunk = file.read(CHUNK_BYTES)
        if chunk.startswith(_GZIP_MAGIC):
            file.seek(0)
            file = gzip.GzipFile(fileobj=file, mode="rb")
            chunk = file.read(CHUNK_BYTES)
        yield chunk
        yield from iter(lambda: file.read(CHUNK_BYTES), b"")
