"""Compiled kernels on disk, safe to share between hosts.

Numba's own cache numbers its files in an index that writers race for, so one CPU or signature can load
another's code. Here a file's name says all that its code depends on, and a checksum covers name and code.
"""

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import xxhash
from numba.core import caching, serialize

from distmem.files.atomic import publishing

_TOOLS = (numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)


@cache
def _sources(package: str) -> str:
    """A kernel holds the code of those that it calls: those beside it, and the shared ones."""
    root = Path(__file__).parent
    folders = {root, root / "llvm", root / "instruction_sets", root.joinpath(*package.split(".")[2:])}
    return xxhash.xxh3_64_hexdigest(b"".join(p.read_bytes() for f in sorted(folders) for p in sorted(f.glob("*.py"))))


def _digest(*parts: bytes) -> bytes:
    return xxhash.xxh3_128_digest(b"\0".join(parts))


@cache
def _explain_the_wait() -> None:
    with suppress(Exception):
        if sys.stderr.isatty():
            print(
                "distmem is compiling for this CPU: a few seconds, the first time that each part runs", file=sys.stderr
            )


class KernelCache(caching.FunctionCache):
    """Whatever goes wrong with a file costs a recompile."""

    def _file(self, signature: Any, codegen: Any) -> Path:
        function = self._py_func
        sources = _sources(function.__module__.rpartition(".")[0])
        key = repr((sources, _TOOLS, function.__module__, function.__name__, codegen.magic_tuple(), str(signature)))
        return Path(self.cache_path) / f"{function.__name__}-{_digest(key.encode()).hex()}.nbc"

    def load(self, signature: Any, codegen: Any, rebuild: Callable[[Any], Any]) -> Any:
        with suppress(Exception):
            file = self._file(signature, codegen)
            data = file.read_bytes()
            if data[:16] == _digest(file.name.encode(), data[16:]):
                return rebuild(pickle.loads(data[16:]))
        _explain_the_wait()
        return None

    def save(self, signature: Any, codegen: Any, reduce: Callable[[], Any]) -> None:
        with suppress(Exception):
            file, code = self._file(signature, codegen), serialize.dumps(reduce())
            os.makedirs(file.parent, exist_ok=True)
            with publishing(str(file)) as out:
                out.write(_digest(file.name.encode(), code) + code)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first load all its own implementations, which takes 0.3 s. No kernel calls into them.
        return self.load(sig, target_context.codegen(), partial(self._impl.rebuild, target_context))

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            self.save(sig, data.codegen, partial(self._impl.reduce, data))
