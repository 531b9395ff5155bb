"""Text files are read as lines, in any encoding and whether or not they are gzipped."""

import gzip

import pytest

from distmem._errors import InputError
from distmem.formats.names import check_decoded
from distmem.formats.text import lines as text
from distmem.formats.text.lines import open_lines


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_lines_survive_any_encoding_and_chunk_boundary(tmp_path, monkeypatch, encoding, end, pack):
    monkeypatch.setattr(text, "CHUNK_BYTES", 7)
    lines = ["1, 2, 3", "", "débit", "流量", "a", "last"]
    (tmp_path / "t").write_bytes(pack(end.join(lines).encode(encoding)))
    assert list(open_lines(str(tmp_path / "t"))) == lines


def test_a_code_page_is_never_guessed(tmp_path):
    path = tmp_path / "t"
    path.write_bytes("débit\n".encode("cp1252"))
    with pytest.raises(InputError, match="encoding="):
        check_decoded(next(open_lines(str(path))), "t")
    assert list(open_lines(str(path), "cp1252")) == ["débit"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x14\0", "Excel"),
        ("1,2".encode("utf-16-le"), "encoding='utf-16-le'"),
        (b"1,2,3\n4,5,6\0\n", "line 2: a NUL"),
        (gzip.compress(b"1,2\n" * 9, mtime=0)[:-6], "cut short"),
        (b"1" * 101, "line 1: longer than"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(text, "MAX_LINE_LENGTH", 100)
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        list(open_lines(str(tmp_path / "t")))
