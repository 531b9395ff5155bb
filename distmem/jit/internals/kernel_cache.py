"""A cache of compiled kernels that hosts can share.

Numba's own cache numbers its files in an index that writers race for, so one CPU can load another's code. Here a
file's name says all that its code depends on, and a checksum covers name and code.
"""

import os
import pickle
import re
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
_PACKAGE = Path(__file__).parents[2]
_COMPILER = "distmem.jit.internals.backend"
_IMPORT = re.compile(r"^from (distmem[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = 16


def _file_of(module: str) -> Path:
    return _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")


@cache
def _imports(module: str) -> list[str]:
    """Return the modules of distmem that this one imports at its top."""
    candidates = []
    for package, names in _IMPORT.findall(_file_of(module).read_text(encoding="utf-8")):
        candidates.append(package)
        candidates += [f"{package}.{name}" for name in re.findall(r"\w+", names) if name.islower()]
    return [name for name in candidates if _file_of(name).is_file()]


@cache
def _source_checksum(module: str) -> str:
    """Return a checksum of all that makes up a kernel in this module: its code, its imports and the compiler."""
    modules = set()
    unread = [_COMPILER, module] if module.startswith("distmem.") else []
    while unread:
        name = unread.pop()
        if name not in modules:
            modules.add(name)
            unread += _imports(name)
    return xxhash.xxh3_64_hexdigest(b"".join(_file_of(name).read_bytes() for name in sorted(modules)))


def _digest(*parts: bytes) -> bytes:
    return xxhash.xxh3_128_digest(b"\0".join(parts))


class KernelCache(caching.FunctionCache):
    """The files of one function, one for each signature and CPU. Whatever goes wrong with a file costs a recompile."""

    def _file(self, signature: Any, codegen: Any) -> Path:
        function = self._py_func
        sources = _source_checksum(function.__module__)
        key = repr((sources, _TOOLS, function.__module__, function.__name__, codegen.magic_tuple(), str(signature)))
        return Path(self.cache_path) / f"{function.__name__}-{_digest(key.encode()).hex()}.nbc"

    def has(self, signature: Any, codegen: Any) -> bool:
        """Say whether some code has been saved."""
        with suppress(Exception):
            return self._file(signature, codegen).is_file()
        return False

    def load(self, signature: Any, codegen: Any, rebuild: Callable[[Any], Any]) -> Any:
        """Return what `rebuild` makes of the saved code, or None if there is no intact file."""
        with suppress(Exception):
            file = self._file(signature, codegen)
            data = file.read_bytes()
            code = data[_DIGEST_BYTES:]
            if data[:_DIGEST_BYTES] == _digest(file.name.encode(), code):
                return rebuild(pickle.loads(code))
        return None

    def save(self, signature: Any, codegen: Any, reduce: Callable[[], Any]) -> None:
        """Save the code that `reduce` returns, if the disk allows."""
        with suppress(Exception):
            file = self._file(signature, codegen)
            code = serialize.dumps(reduce())
            os.makedirs(file.parent, exist_ok=True)
            with publishing(str(file)) as out:
                out.write(_digest(file.name.encode(), code) + code)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the saved kernel or None. Numba calls this before it compiles."""
        # Numba would first load all its own implementations, which takes 0.3 s. No kernel calls into them.
        return self.load(sig, target_context.codegen(), partial(self._impl.rebuild, target_context))

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save a kernel. Numba calls this after it has compiled."""
        if self._impl.check_cachable(data):
            self.save(sig, data.codegen, partial(self._impl.reduce, data))
