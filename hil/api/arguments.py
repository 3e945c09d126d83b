"""From the arguments of the Python functions to those of the operations. It is quick to import."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

from ground.data.errors import InputError, RunError, unknown
from hil.operations.destination import Destination

if TYPE_CHECKING:
    from ground.files.unpack import Log
    from ground.scenario import Scenario

File: TypeAlias = str | os.PathLike[str]
AnyScenario: TypeAlias = "File | Mapping[str, Any] | Scenario"

_SWITCHES = "overwrite|strict|skip-bad-rows|no-jit|bounds-check|fifo|realtime|watch"
_VALUED = "out|link|connect|speed|spin|core|resume|checkpoint|workers|scheduler|runs|sweep|method"
_FLAG = re.compile(rf"(?<![\w-])--(?:({_SWITCHES})|({_VALUED}))(?![\w-])")
_writing: dict[Path, object] = {}


class Options(TypedDict, total=False):
    """What every function takes, under the names of the command's flags. `settings` is `--set`."""

    settings: Mapping[str, Any] | None
    estimator: str | None
    seed: int | None
    plugins: Sequence[File | type]
    out: File | None
    overwrite: bool
    strict: bool
    no_jit: bool
    bounds_check: bool


def _as_keyword(flag: re.Match[str]) -> str:
    return f"`{flag[1].replace('-', '_')}=True`" if flag[1] else f"`{flag[2]}`"


def _check_bounds() -> None:
    """Numba reads the variable once, on import."""
    if "numba" not in sys.modules:
        os.environ["NUMBA_BOUNDSCHECK"] = "1"
    elif not sys.modules["numba"].config.BOUNDSCHECK:
        raise InputError(
            "--bounds-check must come in the first call of a process: or start it with NUMBA_BOUNDSCHECK=1"
        )


def _load(source: AnyScenario, options: Options, skip_bad_rows: bool) -> "Scenario":
    from ground.scenario import Scenario, load_scenario, vary
    from hil.flying.compile_notice import announce_compilation

    settings = options.get("settings") or {}
    if not isinstance(settings, Mapping):
        raise InputError('settings is a dict, such as {"duration": 600}')
    settings = {**settings, **({"log.skip_bad_rows": True} if skip_bad_rows else {})}
    estimator, seed, plugins = options.get("estimator"), options.get("seed"), options.get("plugins") or ()
    if not isinstance(source, Scenario):
        announce_compilation("what this scenario uses")
        return load_scenario(source, settings, estimator=estimator, seed=seed, plugins=plugins)
    if plugins or options.get("no_jit"):
        raise InputError("a loaded Scenario already has its plug-ins: give its name or file with plugins or no_jit")
    return (
        vary(source, settings, estimator=estimator, seed=seed) if settings or estimator or seed is not None else source
    )


def _claim(out: Path, held: contextlib.ExitStack) -> None:
    """The folder's own lock belongs to the process, so it would let a second thread in."""
    if _writing.setdefault(place := out.resolve(), held) is not held:
        raise InputError(f"another thread is writing in {out}: choose another --out")
    held.callback(_writing.pop, place)


@contextlib.contextmanager
def prepared(
    source: AnyScenario, options: Options, skip_bad_rows: bool = False, quiet: bool = True
) -> Iterator[tuple["Scenario", Destination]]:
    """Meanwhile, an error that names a flag names its keyword instead. Afterwards the folder is unlocked."""
    with contextlib.ExitStack() as held:
        try:
            for name in options.keys() - Options.__annotations__.keys():
                raise unknown("option", name, Options.__annotations__)
            if options.get("bounds_check"):
                _check_bounds()
            if options.get("no_jit") and "FLIGHTSW_NO_JIT" not in os.environ:
                os.environ["FLIGHTSW_NO_JIT"] = "1"
                held.callback(os.environ.pop, "FLIGHTSW_NO_JIT")
            from ground.scenario.extremes import naming_extremes

            if out := path_of(options.get("out")):
                _claim(out, held)
            scenario = _load(source, options, skip_bad_rows)
            overwrite, strict = bool(options.get("overwrite")), bool(options.get("strict"))
            with naming_extremes(scenario.origin):
                yield scenario, Destination(out, overwrite, scenario, strict, quiet, held=held)
        except (InputError, RunError) as error:
            error.args = (_FLAG.sub(_as_keyword, str(error)),)
            raise


def path_of(file: File | None) -> Path | None:
    return None if file is None else Path(file)


def check_number(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    """None passes: it asks for the default."""
    number: Any = value
    if value is not None and not (isinstance(value, Integral if whole else Real) and low <= number <= high):
        raise InputError(f"{name} must be a {'whole ' * whole}number from {low:,} to {high:,}, not {value!r}")


def logs_of(given: Any, scenario: "Scenario") -> list["Log"]:
    from ground.files.in_memory import as_logs
    from ground.logs.columns import POSITION

    names: dict[str, Sequence[str]] = {POSITION: [f"{POSITION}_{axis}" for axis in "xyz"]}
    for name, sensor in scenario.sensors.items():
        names |= {name: sensor.columns(name), f"{name}_ref": sensor.reference_columns(name)}
    if not (logs := as_logs(given, names)):
        raise InputError("no logs were given")
    return logs
