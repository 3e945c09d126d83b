"""A disk cache for compiled functions that never serves stale or foreign code."""

import contextlib
import hashlib
import itertools
import os
import pickle
import zlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import CompileResultCacheImpl, FunctionCache

from flightsw.jit.fingerprint import fingerprint, identity
from flightsw.jit.portable import portable_parts

_SEAL_BYTES = hashlib.sha256().digest_size + 4
_MACHINERY = hashlib.sha256(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))


def _randomise_symbols() -> None:
    # Symbols leave out a field's shape and differ only by this counter. Code cached by two
    # processes would share names, and the linker would silently pick one body for both.
    FunctionIdentity._unique_ids = itertools.count(int.from_bytes(os.urandom(6), "big"))


_randomise_symbols()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_randomise_symbols)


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


class _WithPortableCode(CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, result: Any) -> Any:
        return super().reduce(result), portable_parts([result.library])

    def rebuild(self, context: Any, payload: Any) -> Any:
        result = super().rebuild(context, payload[0])
        result.library.portable = payload[1]
        return result


class FingerprintCache(FunctionCache):  # type: ignore[misc]
    """Numba's function cache, keyed on all that the function can reach."""

    _impl_class = _WithPortableCode

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function)
        self._options = sorted(options.items())
        self._cache_file = _Files(Path(self._cache_path, self._impl.filename_base))

    def _index_key(self, signature: Any, codegen: Any) -> tuple[str, bytes]:
        settings = (self._options, numba.config.BOUNDSCHECK, int(numba.config.OPT), codegen.magic_tuple())
        stamp = _MACHINERY.copy()
        stamp.update(fingerprint(self._py_func) + f"{numba.__version__} {np.__version__}".encode())
        return repr((identity(self._py_func), signature, settings)), stamp.digest()
