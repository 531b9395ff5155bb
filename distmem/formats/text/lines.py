"""Decode text files, however they were saved, as a stream of lines."""

import codecs
import gzip
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain

from distmem._errors import InputError
from distmem.files.paths import open_binary

MAX_LINE_LENGTH = 1 << 24  # characters: over 1,600 for each of MAX_DIMS columns

_CHUNK = 1 << 20
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_BINARY = (
    (re.compile(rb"PK\x03\x04"), "a zip archive or an Excel workbook"),
    (re.compile(rb"\xd0\xcf\x11\xe0"), "an Excel workbook"),
    (re.compile(rb"PAR1\x15"), "a Parquet file"),
    (re.compile(rb"\x93NUMPY"), "a .npy file"),
    (re.compile(rb"\x89HDF"), "an HDF5 file"),
    (re.compile(rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd"), "compressed with something other than gzip"),
)


def open_lines(path: str, encoding: str | None = None) -> Iterator[str]:
    """Stream a file's lines, without their ends (LF, CRLF or CR).

    gzip, byte-order marks and UTF-16 are recognised by content. Anything else is UTF-8 unless
    `encoding` says otherwise. Legacy code pages cannot be told apart, so without `encoding` their
    non-ASCII bytes are kept as lone surrogates: no number parses from them, and a comment that
    holds them does no harm. Pass any name that you keep through `check_decoded`.
    """
    return chain.from_iterable(open_line_batches(path, encoding))


def open_text(path: str, encoding: str | None = None) -> Iterator[str]:
    """The text of `open_lines` in pieces of any length, for formats that may have no line ends."""
    return _decode(path, encoding)


def open_line_batches(path: str, encoding: str | None = None) -> Generator[list[str], None, None]:
    """The lines of `open_lines`, about a megabyte at a time."""
    pending = ""
    n_lines = 0
    after_cr = False
    for text in _decode(path, encoding):
        # A CRLF may straddle two chunks.
        if after_cr and text.startswith("\n"):
            text = text[1:]
        after_cr = text.endswith("\r")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text:
            line = n_lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{path}, line {line}: a NUL byte, so this is a binary or damaged file, not text. "
                "If it is text, name its encoding with --encoding"
            )
        lines = text.split("\n")
        lines[0] = pending + lines[0]
        # Only the first line can be longer than one chunk.
        if len(lines[0]) > MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {n_lines + 1}: longer than the limit of {MAX_LINE_LENGTH:,} characters. "
                "Write one row to a line"
            )
        pending = lines.pop()
        n_lines += len(lines)
        if lines:
            yield lines
    if pending := pending.removesuffix("\x1a"):  # the end-of-file mark of DOS tools
        yield [pending]


def _decode(path: str, encoding: str | None) -> Iterator[str]:
    chunks = _read_chunks(path)
    head = next(chunks, b"")
    for signature, kind in _BINARY:
        if signature.match(head):
            raise InputError(f"{path}: this is {kind}, not text. Export it as CSV, or correct its suffix")
    codec = _choose_codec(path, head, encoding)
    decoder = codecs.getincrementaldecoder(codec or "utf-8")("strict" if codec else "surrogateescape")
    n_lines = 0
    try:
        for number, chunk in enumerate(chain([head], chunks)):
            text = decoder.decode(chunk)
            n_lines += text.count("\n")
            if text:
                yield text if number else text.lstrip("\ufeff")
        if text := decoder.decode(b"", final=True):
            yield text
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            n_lines += error.object[: error.start].decode(codec or "utf-8", "replace").count("\n")
        raise InputError(
            f"{path}, line {n_lines + 1}: not valid {codec} text. Name its encoding with --encoding"
        ) from error


def _choose_codec(path: str, head: bytes, encoding: str | None) -> str | None:
    """The codec that the file marks, else the user's, else None."""
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError) as error:
            raise InputError(f"--encoding {encoding}: no such text encoding. Try utf-8, utf-16 or cp1252") from error
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    if encoding is not None and codecs.lookup(encoding).name != "utf-16":
        return encoding
    # In UTF-16 without a mark, every ASCII character has a zero byte, always on the same side.
    even, odd = head[0:4096:2], head[1:4096:2]
    for high, low, codec in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return codec
    return encoding


def _read_chunks(path: str) -> Iterator[bytes]:
    with ExitStack() as stack:
        file = stack.enter_context(open_binary(path))
        head = file.read(2)
        if head == b"\x1f\x8b":
            file.seek(0)
            file, head = stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb")), b""
        try:
            while chunk := head + file.read(_CHUNK):
                head = b""
                yield chunk
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path}: the gzip data is cut short or damaged. Copy the file again") from error
