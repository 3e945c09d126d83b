"""Loading a user's file: what is refused and how, that edits always count, and the debugging flags."""

import os
import py_compile
import subprocess

import pytest
from helpers import COMMAND, PATIENCE, environment, flightsw, flightsw_json

import hil
from ground import InputError, load_scenario

TEMPLATE = """import dataclasses, math, numba, numpy as np
from flightsw import kernels as k, plugin as p
{top}
@p.task({arguments})
def mine(bus, state, settings):
    state.n += 1
    {body}
    return p.OK
"""
STATE = 'state=p.record(a=("f8", 3), b=("f8", 3), c=("f8", 4), n="i8")'
ALREADY_COMPILED = "@numba.njit('f8(i8)')\ndef total(n):\n    return np.ones(n).sum()"
STACK_ARRAY = """@numba.extending.intrinsic
def on_stack(context):
    def generate(target, builder, signature, arguments):
        return numba.core.cgutils.alloca_once(builder, target.get_data_type(numba.float64), 800)
    return numba.types.CPointer(numba.float64)(), generate"""
SHORT = ("--set", "duration=1")


def write(folder, body="pass", top="", arguments=STATE):
    (folder / "mine.py").write_text(TEMPLATE.format(top=top, body=body, arguments=arguments))
    return folder / "mine.py"


def assert_refused(path, culprit, *phrases, settings=None):
    with pytest.raises(InputError) as refusal:
        load_scenario("lst", settings, plugins=[path])
    line = next(n for n, text in enumerate(path.read_text().splitlines(), 1) if culprit in text)
    message = str(refusal.value)
    assert f"{path.name}:{line}: " in message
    assert all(phrase in message for phrase in phrases), message
    return message


@pytest.mark.parametrize(
    ("body", "problem", "remedy"),
    [
        ("state.a[0] = np.zeros(3)[1]", "allocates", "state record"),
        ("state.a[0] = (state.a + state.b)[0]", "allocates", "tuples"),
        ("state.a[:2] = state.b[:2]", "allocates", "copy"),
        ("state.a[0] = [1.0, 2.0][state.n]", "allocates", "state record"),
        ("state.a[0] = state.a @ state.b", "uses @", "flightsw.kernels"),
        ("state.a[0] = np.random.normal()", "uses random", "flightsw.kernels"),
        ("state.a[0] = math.gamma(state.a[1])", "uses gamma", "flightsw.kernels"),
        ("print(state.n)", "uses print", "--no-jit"),
        ("breakpoint()", "uses breakpoint", "--no-jit"),
        ("state.a = state.c", "different shapes", "store"),
        ("state.n = bus.fram", "fram, which is not a field", "Did you mean frame?"),
        ("state.total = 1", "total, which is not a field", ""),
        ("state.n = nowhere", "not defined", "spelling"),
        ("if state.n > 3: return", "without a status", "return OK"),
        ("if state.n > 3: return state.a", "not a status", "return OK"),
        ("k.store(state.c, state.a)", "source is (3), and must be (>=n), with n = 4", "sizes"),
        ("k.rotate(state.a, state.c)", "gives rotate an array of the wrong shape", "order of the arguments"),
        ("k.cross(state.a)", "missing a required argument", "--no-jit"),
    ],
)
def test_a_step_that_cannot_fly_is_refused_with_its_line_and_a_remedy(tmp_path, body, problem, remedy):
    message = assert_refused(write(tmp_path, body), body, problem, remedy, body)
    assert len(message.splitlines()) == 3


@pytest.mark.parametrize(
    ("top", "culprit", "phrase"),
    [
        ("@p.kernel\ndef total(n):\n    return np.empty(n)[0]", "np.empty", "allocates"),
        ("@numba.njit\ndef total(n):\n    return np.ones(n).sum()", "np.ones", "allocates"),
        (ALREADY_COMPILED, "= total(", "in place of @njit"),
        ("def total(n):\n    return n", "= total(", "Put @kernel"),
        ("@p.kernel\ndef total(n):\n    return 1 if n < 1 else total(n - 1)", "n - 1", "recursive"),
        ("total = (", "total = (", "SyntaxError"),
        ("import nothing_of_this_name", "import nothing", "No module named"),
        ("raise SystemExit(0)", "raise", "SystemExit"),
        ("@p.task\ndef other(bus, state, settings): ...", "@p.task", "with brackets"),
        ("@p.task()\ndef other(bus): ...", "@p.task()", "(bus, state, settings)"),
        ("@p.task(state={'x': 'f8'})\ndef other(a, b, c): ...", "'x'", "record of numbers"),
        ("@p.task(telemetry=[p.Field('time_ns')])\ndef other(a, b, c): ...", "time_ns", "is taken"),
        ("@p.task()\ndef uplink(a, b, c): return 1", "@p.task()", "built-in"),
    ],
)
def test_a_fault_outside_the_step_is_found_where_it_is(tmp_path, top, culprit, phrase):
    assert_refused(write(tmp_path, "state.a[0] = total(state.n)", top), culprit, phrase)


def test_files_that_hold_no_task_are_refused(tmp_path):
    (tmp_path / "empty.py").touch()
    for name, phrase in (("empty.py", "declares no task"), ("absent.py", "cannot read"), ("", "cannot read")):
        with pytest.raises(InputError, match=phrase):
            load_scenario("lst", plugins=[tmp_path / name])


def test_a_state_over_the_budget_is_refused_with_the_map_and_fits_a_larger_one(tmp_path):
    path = write(tmp_path, arguments='state=p.record(n="i8", history=("f8", 8000))')
    assert_refused(path, "@p.task", "takes 16,002 words", "shortfall", "stack reserve", "flight.memory_words")
    assert load_scenario("lst", {"flight.memory_words": 32_768}, plugins=[path]).load.words["mine"] > 16_000


def test_a_step_that_outgrows_the_stack_is_refused(tmp_path):
    body = "work = on_stack(); work[state.n % 800] = state.a[1]; state.a[0] = work[bus.frame % 800]"
    assert_refused(write(tmp_path, body, STACK_ARRAY), "@p.task", "bytes of stack", "state record")


def test_every_command_refuses_and_a_cache_hit_does_not_hide_the_allocation(tmp_path):
    path = write(tmp_path, "state.a[0] = total(state.n)", ALREADY_COMPILED)
    for command in ("memory", "run", "export"):
        done = flightsw(command, "lst", "--plugin", path, status=2, cwd=tmp_path)
        assert "mine.py:9: mine calls total" in done.stderr
    with pytest.raises(InputError, match="allocator") as refusal:
        load_scenario("lst", plugins=[path])
    user = next(entry.locals["user"] for entry in refusal.traceback if entry.name == "_audit")
    assert user.task.step.callee.stats.cache_hits


REPORTER = """from flightsw import plugin as p
import helper
from parts.inner import offset

@p.estimator(telemetry=[p.Field("value")], acquire=False)
def reporter(bus, state, settings):
    while p.reading_is_ready(bus):
        p.take_reading(bus)
    state.out.value = helper.scaled(offset()) + 100
    p.publish(bus, state.out, bus.time_ns)
    return p.OK
"""


def test_no_edit_leaves_stale_code_even_at_the_same_size_and_time(tmp_path):
    (tmp_path / "parts").mkdir()
    sources = {
        "reporter.py": REPORTER,
        "gains.py": "GAIN = 2",
        "helper.py": "import numba, gains\n@numba.njit(cache=True)\ndef scaled(x): return gains.GAIN * x",
        "parts/inner.py": "from flightsw.plugin import kernel\n@kernel\ndef offset(): return 3",
    }

    def save(name, text):
        (tmp_path / name).write_text(text)
        os.utime(tmp_path / name, (1e9, 1e9))

    def value():
        scenario = load_scenario("lst", {"duration": 1}, plugins=[tmp_path / "reporter.py"])
        return hil.run(scenario).estimates["value"][-1]

    for name, text in sources.items():
        save(name, text)
        py_compile.compile(tmp_path / name)
    assert value() == 106
    for name, old, new, expected in (("gains.py", "2", "5", 115), ("parts/inner.py", "3", "4", 120)):
        save(name, sources[name].replace(old, new))
        assert value() == expected
    save("reporter.py", REPORTER.replace("100", "200"))
    save("gains.py", "GAIN = 7")
    assert flightsw_json("run", "lst", *SHORT, "--plugin", tmp_path / "reporter.py")["final"]["value"] == 228


def test_print_and_the_debugger_work_uncompiled_and_an_exception_names_its_line(tmp_path):
    body = "print('count', state.n)\n    if state.n == 2: breakpoint()\n    state.a[state.n] = 1"
    done = subprocess.run(
        [*COMMAND, "run", "lst", *SHORT, "--no-jit", "--plugin", write(tmp_path, body)],
        input="p int(state.n) * 111\ncontinue\n",
        capture_output=True,
        text=True,
        env=environment(PYTHONBREAKPOINT="pdb.set_trace"),
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    assert "222" in done.stdout
    assert "count 3" in done.stdout
    assert "count 4" not in done.stdout
    assert "mine.py:9: mine raised IndexError" in done.stderr


@pytest.mark.thorough
def test_bounds_checks_name_the_task_that_went_out_of_bounds(tmp_path):
    path = write(tmp_path, "state.a[state.n % 4] = 1")
    summary = flightsw_json("run", "lst", *SHORT, "--link", "direct", "--bounds-check", "--plugin", path)
    assert summary["event_counts"] == {"task_failed": 1}
    assert "the task mine failed at 0.2 s: it went out of bounds" in summary["notes"][0]
