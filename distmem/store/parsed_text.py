"""The numbers in a text source, kept among a build's receipts, so that a rerun reads the text but does not parse it.

Pieces are gathered into pages. A page is named after its first piece, which is when a rerun first wants it.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distmem.formats.sources import PointBlock
from distmem.formats.text.memo import Parse, memo
from distmem.store.chunks import checksum, raw
from distmem.store.receipts import Receipts, name_of

_PAGE_BYTES = 8 << 20
Page = dict[str, PointBlock]


def _pack(page: Page) -> bytes:
    head = json.dumps([[name, block.values.shape, block.ids] for name, block in page.items()]).encode()
    return b"".join([head, b"\n", *(raw(block.values) for block in page.values())])


def _unpack(data: bytes) -> Page:
    head, _, body = data.partition(b"\n")
    page, values = {}, np.frombuffer(body, "<f8")
    for name, (count, width), ids in json.loads(head):
        page[name], values = PointBlock(values[: count * width].reshape(count, width), ids), values[count * width :]
    return page


class _Pages:
    def __init__(self, receipts: Receipts) -> None:
        self._receipts = receipts
        self._old: Page = {}
        self._new: Page = {}

    def __call__(self, text: str, parse: Parse) -> PointBlock | None:
        name = name_of("text", checksum(text.encode(errors="surrogatepass")))
        if name not in self._old and (data := self._receipts.recall(name)) is not None:
            self._old = _unpack(data)
        if name in self._old:
            return self._old[name]._replace(values=self._old[name].values.astype(np.float64))
        if (block := parse()) is not None:
            self._new[name] = block
            if sum(each.values.nbytes for each in self._new.values()) >= _PAGE_BYTES:
                self._receipts.keep(next(iter(self._new)), _pack(self._new))
                self._new = {}
        return block


@contextmanager
def remembering(receipts: Receipts) -> Iterator[None]:
    token = memo.set(_Pages(receipts))
    try:
        yield
    finally:
        memo.reset(token)
