"""The product's public surface as facts, one to a line, found through public names alone.

`python surface.py PART` prints a part. A release's own output is kept in its folder, and is never made again.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

RELEASE = Path(__file__).resolve().parent / "release-1"
MODULES = ("flightsw", "flightsw.kernels", "flightsw.plugin", "ground", "hil")
SHORT = {
    "spinner": ("truth.sightings=30", "score.start=0"),
    "trmm": ("duration=300", "score.start=0"),
    "sampex": ("duration=3000", "score.start=0"),
    "lst": ("duration=5", "score.start=0"),
    "alignment": ("duration=200", "score.start=0"),
}
ESTIMATORS = {
    "spinner": ("window", "ekf", "schmidt", "noise-added", "least-squares", "jazwinski"),
    "trmm": ("mekf", "predictive", "predictive-rate"),
    "sampex": ("mekf",),
    "lst": ("two-stage", "kalman"),
    "alignment": ("two-stage", "mekf"),
}
# The keys under these depend on how a run went, or on the flight code's own parts.
_VARYING = ("event_counts", "reasons", "blocks")
_XTCE = "{http://www.omg.org/spec/XTCE/20180204}"


def flightsw(*arguments):
    """What the command prints. It runs in this process, which spares each a start-up."""
    sys.argv = ["flightsw", *map(str, arguments)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("hil", run_name="__main__")
        except SystemExit as ending:
            assert not ending.code, f"exit status {ending.code} from {sys.argv}"
    return printed.getvalue()


def _signature(name, function):
    """Whatever a call can depend on: names, positions, defaults, and which arguments it must give."""
    parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    # Numba itself passes an intrinsic its context.
    for position, parameter in enumerate(p for p in parameters if p.name not in ("self", "context")):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name} takes any {parameter.kind.description}"
            continue
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name}"
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{name} has {parameter.name} at {position}"
        if parameter.default is parameter.empty:
            yield f"{name} needs {parameter.name}"
        elif type(parameter.default) in (bool, int, float, str) and parameter.name != "type":
            yield f"{name} has {parameter.name}={parameter.default!r}"


def _members(name, kind):
    for member in sorted({*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - {*dir(Exception)}):
        if not member.startswith("_") or member in ("__enter__", "__exit__"):
            yield f"{name}.{member} exists"
            if inspect.isfunction(method := getattr(kind, member, None)) and not member.startswith("_"):
                yield from _signature(f"{name}.{member}", method)


def python():
    for module in map(importlib.import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield f"{name} exists"
            if short.endswith("_SCRATCH"):  # Callers size their arrays by it, so it may change.
                continue
            if type(value) is int:
                yield f"{name} is {value}"
            elif type(value) is tuple:
                yield f"{name} is {[field.name for field in value]}"
            elif inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
            elif name == "ground.Scenario":  # A handle, of which the manual promises these alone.
                yield from (fact for fact in _members(name, value) if re.match(rf"{name}\.(name|toml) ", fact))
            elif callable(value):
                yield from _signature(name, value)
                yield from _members(name, value) if inspect.isclass(value) else ()


def commands():
    top = flightsw("--help")
    yield from (f"flightsw {flag}" for flag in re.findall(r"--[a-z]+", top))
    for command in re.findall(r"^  ([a-z]+)  ", top.partition("Commands:")[2], re.MULTILINE):
        text = flightsw(command, "--help")
        for position, argument in enumerate(text.splitlines()[0].partition("[OPTIONS]")[2].split()):
            yield f"{command} has {argument.replace('[', '').replace(']', '')} at {position}"
            yield from [f"{command} needs {argument}"] if not argument.startswith("[") else ()
        for flag, value, rest in re.findall(r"^  (--[a-z-]+)(?: (\S+))?(.*(?:\n   .*)*)", text, re.MULTILINE):
            yield f"{command} {flag}{' VALUE' * bool(value)}"
            yield from (f"{command} {flag} {choice}" for choice in value[1:-1].split("|") if "|" in value)
            yield from [f"{command} needs {flag}"] if "required]" in rest else ()


def _packets(xtce, load):
    """A packet that is the same in every load that has it gives the same facts, which are kept once."""
    root = ElementTree.fromstring(xtce)
    types = {element.get("name"): element for element in root.find(f".//{_XTCE}ParameterTypeSet")}
    typed = {p.get("name"): types[p.get("parameterTypeRef")] for p in root.iter(f"{_XTCE}Parameter")}
    for container in root.iter(f"{_XTCE}SequenceContainer"):
        name, fields = container.get("name"), []
        for entry in container.iter(f"{_XTCE}ParameterRefEntry"):
            kind = typed[field := entry.get("parameterRef")]
            encoding = next(element for element in kind.iter() if element.tag.endswith("DataEncoding"))
            bits = encoding.get("sizeInBits") or encoding.findtext(f".//{_XTCE}FixedValue")
            fields.append(f"{field.removeprefix(name + '_')}:{encoding.get('encoding', 'bytes')[0]}{bits}")
            yield from (f"{field} {c.get('value')} is {c.get('label')}" for c in kind.iter(f"{_XTCE}Enumeration"))
        apid = "".join(comparison.get("value") for comparison in container.iter(f"{_XTCE}Comparison"))
        name = f"{load} {name}" if name.endswith("_telemetry") else name
        yield f"{name} is {apid}"
        yield f"{name} holds {' '.join(fields)}"
    yield from (f"{command.get('name')} is a command" for command in root.iter(f"{_XTCE}MetaCommand"))


def packets():
    for name, estimators in ESTIMATORS.items():
        for estimator in estimators:
            yield from _packets(flightsw("xtce", name, "--estimator", estimator), f"{name}:{estimator}")
    for name in ("catalogue", "commanded"):
        yield from _packets(flightsw("xtce", RELEASE / f"scenarios/{name}.toml"), name)


def _keys(value, where=""):
    """Dotted keys at every depth. The items of a list share theirs, and so do the tasks."""
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{where}[]")
    elif isinstance(value, dict) and not where.endswith(_VARYING):
        for key, item in value.items():
            yield (place := f"{where}.{'*' if where.endswith('tasks') else key}".lstrip("."))
            yield from _keys(item, place)


def _results(label, *arguments, out=None):
    """The keys of a command's summary, the files that it writes, and the place of each column in them."""
    summary = json.loads(flightsw(*arguments, "--json", *(("--out", out) if out else ())))
    yield from (f"{label} reports {key}" for key in _keys(summary))
    for path in sorted(Path(out).iterdir()) if out else ():
        yield f"{label} writes {path.name}"
        if path.suffix == ".csv":
            columns = path.read_text().partition("\n")[0].split(",")
            yield from (f"{label} has {column} at {i} in {path.name}" for i, column in enumerate(columns))


def _short(name):
    return [name, *(word for setting in SHORT[name] for word in ("--set", setting))]


def runs():
    for name, estimators in ESTIMATORS.items():
        for estimator in estimators:
            flags = ("--estimator", estimator, "--link", "direct")
            yield from _results(f"{name}:{estimator}", "run", *_short(name), *flags, out=f"{name}-{estimator}")
    yield from _results("estimate", "estimate", "trmm", "trmm-mekf/sensors.csv", out="estimate")
    yield from _results("replay", "replay", "lst-kalman")
    yield from _results("memory", "memory", "trmm")
    yield from _results("scenarios", "scenarios")


def studies():
    for name in ("sampex", "alignment"):
        flightsw("run", *_short(name), "--link", "direct", "--out", name)
    yield from _results("smooth", "smooth", "sampex", "sampex/sensors.csv", out="smooth")
    for method in ("batch", "kalman", "two-stage"):
        log = "alignment/sensors.csv"
        yield from _results(f"align:{method}", "align", "alignment", log, "--method", method, out=method)
    yield from _results("compare", "compare", *_short("lst"), out="compare")
    yield from _results("timing", "timing", *_short("lst"), "--repeats", 1, out="timing")
    sweep = ("--runs", 3, "--workers", 1, "--sweep", "tasks.control.angle_gain=1,2")
    yield from _results("montecarlo", "montecarlo", *_short("lst"), *sweep, out="montecarlo")
    yield from _results("tune", "tune", "trmm", "--estimator", "predictive", "--set", "duration=12000")
    yield from _results("export", "export", "lst", out="export")
    commands = '[{at = 1, command = "no-op"}]'
    yield from _results("udp", "run", *_short("lst"), "--set", f"commands={commands}")
    yield from _results("real-time", "run", *_short("lst"), "--speed", 5)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (python, commands, packets, runs, studies)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        facts = dict.fromkeys(parts[sys.argv[1]]())
    print("\n".join(facts))
