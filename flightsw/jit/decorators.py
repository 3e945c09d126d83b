"""Decorators that compile fixed-size, allocation-free, cached code."""

import re
import warnings
from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import numba
from numba.core import errors, sigutils, types
from numba.core.caching import NullCache
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.extending import _Intrinsic
from numba.core.registry import CPUDispatcher
from numba.core.types import containers, misc
from numba.extending import intrinsic, overload

from flightsw.jit.cache import FingerprintCache
from flightsw.jit.library import deferring
from flightsw.jit.shapes import Shapes
from flightsw.jit.shortcuts import shortcuts
from flightsw.jit.single_precision import SingleCompiler
from flightsw.roomy_stack import with_roomy_stack

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)

# Without its runtime Numba refuses to compile an allocation. Fastmath stays off: it changes
# the bits from one target to the next and removes NaN checks.
_FLIGHT: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


def _without_layouts(message: str) -> str:
    """Numba spells out every field of a record in its errors: thousands of characters for the bus."""
    replaced = 1
    while replaced:
        message, replaced = re.subn(r"Record\((?:(?!Record\().)*?;(?:True|False)\)", "record", message)
    return message


class Compiled(CPUDispatcher):  # type: ignore[misc]
    """A Numba dispatcher with a sound cache, whose code is generated only when it is needed."""

    def __init__(self, function: Any, options: dict[str, Any], cached: bool = True, single: bool = False) -> None:
        pipeline = SingleCompiler if single else Compiler
        super().__init__(function, locals={}, targetoptions={"nopython": True, **options}, pipeline_class=pipeline)
        self._options, self._is_single = options, single
        if cached:
            del self._cache

    @cached_property
    def _cache(self) -> Any:
        """Finding its folder writes to the disk, and most functions are only ever inlined in code that is cached."""
        try:
            return FingerprintCache(self.py_func, {**self._options, "single": self._is_single})
        except RuntimeError:
            # With nowhere writable, or no source file, the function compiles at every start.
            return NullCache()

    @cached_property
    def callee(self) -> "Compiled":
        """The same function for compiled callers, which need no Python wrapper: half the compile time."""
        if self._options.get("no_cpython_wrapper"):
            return self
        return Compiled(self.py_func, {**self._options, "no_cpython_wrapper": True})

    @cached_property
    def single(self) -> "Compiled":
        """The same function for compiled callers, with all its arithmetic in single precision."""
        if self is not self.callee:
            return self.callee.single
        return self if self._is_single else Compiled(self.py_func, self._options, single=True)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions. It does so again if it has to compile."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Otherwise every distinct integer constant at a call site compiles another copy.
        return super().get_call_template([misc.unliteral(arg) for arg in args], kws)

    def compile(self, signature: Any) -> Any:
        if shapes := getattr(self.py_func, "shapes", None):
            shapes.check_types(sigutils.normalize_signature(signature)[0])
        with global_compiler_lock, deferring(self.targetctx), shortcuts(), warnings.catch_warnings():
            # A bus with sections starts like the plain bus. Numba remarks on that, then compiles for each.
            warnings.simplefilter("ignore", errors.NumbaExperimentalFeatureWarning)
            try:
                return with_roomy_stack(partial(super().compile, signature))
            except errors.NumbaError as error:
                error.args = (_without_layouts(str(error)),)
                vars(error)["msg"] = error.args[0]
                raise

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)


class _Shaped(Compiled):
    def __call__(self, *arguments: Any, **named: Any) -> Any:
        self.py_func.shapes.check_values(arguments, named)
        return super().__call__(*arguments, **named)


def shaped(text: str) -> Callable[[F], F]:
    """Above `kernel` or `entry`: refuse arguments that are known not to have these `Shapes`."""

    def declare(compiled: Any) -> Any:
        function = getattr(compiled, "py_func", compiled)
        function.shapes = Shapes(function, text)
        if not INTERPRETED:
            compiled.__class__ = _Shaped
            return compiled

        @wraps(function)
        def checked(*arguments: Any, **named: Any) -> Any:
            function.shapes.check_values(arguments, named)
            return function(*arguments, **named)

        return checked

    return declare


def _compile(function: F, **options: Any) -> F:
    return function if INTERPRETED else cast(F, Compiled(function, {**_FLIGHT, **options}))


def kernel(function: F) -> F:
    """Compile a function that allocates nothing and is inlined into its compiled callers."""
    return _compile(function, forceinline=True)


def entry(function: F) -> F:
    """Like `kernel`, but not forced inline: for task steps and for large or rarely run routines."""
    # Left unsaid, the option is inherited from whichever caller happens to compile the function first.
    return _compile(function, forceinline=False)


def host_function(function: F) -> F:
    """Compile ground-side code, which may allocate. It can never be part of a flight load."""
    return _compile(function, _nrt=True)


def in_precision(function: F, real: Any) -> F:
    """A flight function whose arithmetic is all of this NumPy type. Uncompiled, it follows NumPy's own rules."""
    return cast(F, getattr(function, "single", function)) if real.itemsize == 4 else function


def compiled_as(interpreted: Callable[..., Any]) -> Callable[[F], F]:
    """Give a Python function its compiled form: the decorated function maps argument types to code."""
    options = {"_nrt": False, "error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}
    return cast(Callable[[F], F], overload(interpreted, jit_options=options, strict=False))


def primitive(generator: Callable[..., Any]) -> Any:
    """An operation written in LLVM IR: `numba.extending.intrinsic`, in a form that mypy accepts."""
    return intrinsic(generator)


class _WithPlainForm(_Intrinsic):  # type: ignore[misc]
    plain: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.plain(*arguments)


def with_plain_form(generator: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """A primitive that Python can call too. An overload would cost a compilation for each type of argument."""
    made = _WithPlainForm(generator.__name__, generator)
    made.plain = plain
    made._register()
    return made


def _shape(context: Any, array: Any) -> Any:
    """An array's shape. For a record's field it is a compile-time constant, so loops unroll."""
    if not isinstance(array, types.Array):
        return None
    result = containers.UniTuple(types.intp, array.ndim)

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(array, types.NestedArray):
            return target.get_constant_generic(builder, result, array.shape)
        return target.make_array(array)(target, builder, arguments[0]).shape

    return result(array), generate


shape: Callable[[Any], tuple[int, ...]] = with_plain_form(_shape, lambda array: array.shape)
