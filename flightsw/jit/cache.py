"""A disk cache for compiled functions that never serves stale or foreign code."""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

from flightsw.jit.fingerprint import fingerprint, identity

_SEAL_BYTES = hashlib.sha256().digest_size + 4
_MACHINERY = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))
_only_from_cache = False


def _randomise_symbols() -> None:
    # Symbols leave out a field's shape and differ only by this counter. Code cached by two
    # processes would share names, and the linker would silently pick one body for both.
    FunctionIdentity._unique_ids = itertools.count(int.from_bytes(os.urandom(6), "big"))


_randomise_symbols()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_randomise_symbols)


class NotCachedError(Exception):
    pass


@contextlib.contextmanager
def only_from_cache() -> Iterator[None]:
    """Raise NotCachedError rather than compile. Hold Numba's lock meanwhile."""
    global _only_from_cache
    _only_from_cache = True
    try:
        yield
    finally:
        _only_from_cache = False


def _seal(stamp: bytes, code: bytes) -> bytes:
    """LLVM trusts what it loads, so a damaged file would crash the process or compute something else."""
    return stamp + zlib.crc32(code).to_bytes(4)


class _Files:
    """One self-describing file for each specialisation.

    Numba's shared index can pair one process's key with another's code when both compile at once.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def _path(self, slot: str) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(slot.encode()).hexdigest()[:24]}.nbc")

    def load(self, key: tuple[str, bytes]) -> Any:
        slot, stamp = key
        try:
            content = self._path(slot).read_bytes()
            code = content[_SEAL_BYTES:]
            return pickle.loads(code) if content.startswith(_seal(stamp, code)) else None
        except (OSError, EOFError, ImportError, AttributeError, pickle.UnpicklingError):
            return None

    def save(self, key: tuple[str, bytes], data: Any) -> None:
        slot, stamp = key
        partial = Path(f"{self._path(slot)}.{os.getpid()}")
        try:
            code = serialize.dumps(data)
            partial.write_bytes(_seal(stamp, code) + code)
            partial.replace(self._path(slot))
        except OSError:
            # A full or read-only disk costs a compilation at the next start, nothing more.
            with contextlib.suppress(OSError):
                partial.unlink()

    def flush(self) -> None:
        """Nothing to drop: a stale file is recognised by its stamp."""


class _Deferred(CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, result: Any) -> Any:
        """As Numba's, less the annotated source and the search for environments, which would optimise the code."""
        result.fndesc.typemap = result.fndesc.calltypes = None
        code = result.library.saved()
        return code, result.fndesc, result.environment, result.signature, False, (), "", result.reload_init, ()


class FingerprintCache(FunctionCache):  # type: ignore[misc]
    """Numba's function cache, keyed on all that the function can reach."""

    _impl_class = _Deferred

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function)
        self._options = sorted(options.items())
        self._cache_file = _Files(Path(self._cache_path, self._impl.filename_base))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first fill the tables that only a compilation needs: a third of a second.
        if dict(self._options)["_nrt"]:
            import numba.cpython.hashing  # noqa: F401 - it registers symbols that compiled code may use

            rtsys.initialize(context)
        if (result := self._load_overload(signature, context)) is not None:
            self._save_when_generated(signature, result)
        elif _only_from_cache:
            raise NotCachedError
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        super().save_overload(signature, result)
        self._save_when_generated(signature, result)

    def _save_when_generated(self, signature: Any, result: Any) -> None:
        result.library.on_generated = functools.partial(super().save_overload, signature, result)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[str, bytes]:
        settings = (self._options, numba.config.BOUNDSCHECK, int(numba.config.OPT), codegen.magic_tuple())
        stamp = _MACHINERY.copy()
        stamp.update(fingerprint(self._py_func) + f"{numba.__version__} {np.__version__}".encode())
        return repr((identity(self._py_func), signature, settings)), stamp.digest()
