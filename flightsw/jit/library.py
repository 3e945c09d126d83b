"""Compiled code that is optimised and generated only when something needs its address.

Numba optimises and generates every function, and then again inside each caller. Most of ours are only ever inlined,
so they stay as Numba wrote them, and a task is optimised once, whole. An export starts from the same unshaped code.
"""

import contextlib
import ctypes
import re
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils
from numba.core.codegen import CodeLibrary, JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import lookup_environment

from flightsw.jit import loader
from flightsw.jit.portable import packed, portable_module, portable_parts

# A function's environment holds its Python constants. The line that defines it does not count as a use.
_ENVIRONMENT_IN_USE = re.compile(r' @"?(_ZN08NumbaEnv[\w$.]+)')
_WRAPPER_PREFIX = "_ZN7cpython"


class _NoEnvironments:
    """Numba sets a function's environment at once, and here there may be no code to set it in yet."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


class DeferredLibrary(JITCodeLibrary):  # type: ignore[misc]
    on_generated: Callable[[], None] | None = None

    def __init__(self, codegen: Any, name: str) -> None:
        CodeLibrary.__init__(self, codegen, name)
        self._linking_libraries: list[Any] = []
        self.portable: list[bytes] = []
        self._exports: set[str] = set()
        self._environments: dict[str, Any] = {}
        self._optimised = self._object = b""
        self._engine: Any = None
        self._shared_module = None

    @property
    def codegen(self) -> Any:
        return _NoEnvironments(self._codegen)

    def add_ir_module(self, ir_module: Any) -> None:
        text = cgutils.normalize_ir_text(str(ir_module))
        self._environments |= {name: lookup_environment(name) for name in _ENVIRONMENT_IN_USE.findall(text)}
        self.add_llvm_module(llvm.parse_assembly(text))

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        module.verify()
        _tidy(module, self._codegen)
        self._dynamic_globals += _addresses_in(module)
        self._exports |= {f.name for f in module.functions if not f.is_declaration and f.linkage.name == "external"}
        self.portable.append(packed(module))

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._reload_init.update(library._reload_init)
            self._dynamic_globals += library._dynamic_globals
            self._environments |= _environments_of(library)
        self.portable, self._linking_libraries, self._finalized = portable_parts([self]), [], True

    @property
    def has_dynamic_globals(self) -> bool:
        """Whether it holds an address in this process, and so cannot be cached. Inlining removes most."""
        self._ensure_finalized()
        return bool(self._dynamic_globals and _addresses_in(self._final_module))

    @cached_property
    def _final_module(self) -> Any:
        if self._optimised:
            return llvm.parse_bitcode(zlib.decompress(self._optimised))
        self._ensure_finalized()
        self._codegen._check_llvm_bugs()
        module = portable_module([self])
        for function in module.functions:
            if function.linkage == llvm.Linkage.weak_odr:
                function.linkage = "external" if function.name in self._exports else "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(module, builder)
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if name.startswith(_WRAPPER_PREFIX) and name not in self._exports:
            return 0
        with global_compiler_lock:
            if not self._object:
                self._generate()
            if not self._engine:
                self._load()
            return int(self._engine.get_function_address(name))

    def _generate(self) -> None:
        self._verify_declare_only_symbols()
        self._optimised = packed(self._final_module)
        self._object = loader.generate(self._codegen, self._final_module)
        if self.on_generated:
            self.on_generated()

    def _load(self) -> None:
        self._engine = loader.load(self._codegen, self._object)
        for name, environment in self._environments.items():
            if environment is not None and (address := self._engine.get_global_value_address(name)):
                ctypes.c_void_p.from_address(address).value = id(environment)

    def serialize_using_object_code(self) -> tuple[str, str, tuple[bytes, bytes]]:
        """For Numba's own cache, which a user's function may have, and which loads code in Numba's way."""
        self._verify_declare_only_symbols()
        code = self._codegen._tm.emit_object(self._final_module.clone())
        return self._name, "object", (code, self._get_module_for_linking().as_bitcode())

    def saved(self) -> dict[str, Any]:
        self._ensure_finalized()
        state = {name: vars(self)[name] for name in ("_name", "portable", "_exports", "_optimised", "_object")}
        return state | {"_environments": {name: e for name, e in self._environments.items() if e and e.can_cache()}}

    @classmethod
    def _unserialize(cls, codegen: Any, state: Any) -> Any:
        if not isinstance(state, dict):
            with _libraries_of(JITCodeLibrary, codegen):
                return codegen.unserialize_library(state)
        library = cls(codegen, "")
        library.__dict__.update(state, _finalized=True)
        return library


def _tidy(module: Any, codegen: Any) -> None:
    """Put variables in registers and drop dead code. That is the same on any processor, and saves each caller time."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_dead_code_elimination_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(codegen._tm, llvm.create_pipeline_tuning_options(0)))


def _addresses_in(module: Any) -> list[str]:
    return [value.name for value in module.global_variables if value.name.startswith("numba.dynamic.globals")]


def _environments_of(library: Any) -> dict[str, Any]:
    if isinstance(library, DeferredLibrary):
        return library._environments
    names = (value.name for value in library._get_module_for_linking().global_variables)
    return {name: lookup_environment(name) for name in names if name.startswith("_ZN08NumbaEnv")}


@contextlib.contextmanager
def _libraries_of(kind: type, codegen: Any) -> Iterator[None]:
    before, codegen._library_class = codegen._library_class, kind
    try:
        yield
    finally:
        codegen._library_class = before


def deferring(context: Any) -> contextlib.AbstractContextManager[None]:
    """Defer all that Numba compiles meanwhile, its own operators and built-ins included. Hold its lock."""
    return _libraries_of(DeferredLibrary, context.codegen())
