"""The microcontroller and RISC-V targets: their examples under qemu, wrong links, and counts of instructions."""

import dataclasses
import functools
import json
import re
import shlex

import numpy as np
import pytest
from exports import STRICT, Program, call, worst_in_sigmas
from helpers import flightsw, flightsw_json, need_programs
from recordings import record_run

from flightsw.core.boot import boot_image
from ground import InputError, load_scenario
from hil.export.bundle import export
from hil.export.processor import Processor
from hil.export.targets import TARGETS

pytestmark = pytest.mark.thorough

PRECISIONS = {"cortex-m4f": "single", "cortex-m33": "single", "rv32imafc": "single", "rv64gc": "double"}


@functools.cache
def trmm(precision):
    return record_run(load_scenario("trmm", {"duration": 600, "flight.precision": precision}))


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    @functools.cache
    def build(target):
        return Program(trmm(PRECISIONS.get(target, "double")).load, target, tmp_path_factory.mktemp(target))

    return build


def counts_of(built, run, frames=None):
    code = (built.folder / "flightsw.o").read_bytes()
    processor = Processor(code, built.target, list(run.load.tasks), boot_image(run.load).tobytes())
    return np.array([processor.step(frame)[1] for frame in run.frames[:frames]])


@pytest.mark.parametrize("target", PRECISIONS)
def test_the_example_repeats_the_emulators_run(program, target, record_property):
    run = trmm(PRECISIONS[target])
    printed, copy = program(target).check(run.content(), status=None)
    assert len(copy) == len(run.content()), printed
    worst = 0.0 if copy == run.content() else worst_in_sigmas(run.load, run.content(), copy, "single")
    record_property("result", f"{printed.splitlines()[-1]}; worst {worst:.1e} sigma")
    assert worst < 0.05


def test_single_precision_leaves_no_arithmetic_on_doubles(program):
    needed = program("cortex-m4f").report["undefined_symbols"]
    assert "sinf" in needed
    assert [name for name in needed if re.fullmatch(r"__aeabi_d(add|sub|mul|div|cmp\w+)|sin|cos|sqrt", name)] == []


@pytest.mark.parametrize(
    ("target", "precision", "most"), [("cortex-m4f", "single", 50_000), ("cortex-m7", "double", 30_000)]
)
def test_a_frame_fits_a_microcontroller(program, target, precision, most):
    assert np.median(counts_of(program(target), trmm(precision)).sum(axis=1)) <= most
    assert program(target).report["code_bytes"] <= 80_000


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        ("cortex-m7", TARGETS["cortex-m4f"].flags),
        ("cortex-m33", TARGETS["cortex-m4f"].flags),
        ("cortex-m4f", "-mcpu=cortex-m4 -mfloat-abi=soft"),
        ("rv32imafc", "-march=rv32imac -mabi=ilp32 --specs=picolibc.specs"),
    ],
)
def test_a_wrong_link_fails(program, target, flags):
    wrong = dataclasses.replace(TARGETS[target], flags=flags).build_command.replace("-o flight", "-o wrong")
    assert "needs_the_compiler_flags_of" in call(*shlex.split(wrong), cwd=program(target).folder, status=1)


COUNTED_BY_QEMU = """
#include "flightsw.h"
#include <stdio.h>
static flightsw_arena arena;
static uint8_t reply[FLIGHTSW_DOWNLINK_BYTES];
static const uint8_t frames[] = {%s};
static const uint32_t lengths[] = {%s};
static uint32_t retired(void) { uint32_t count; __asm__ volatile("rdinstret %%0" : "=r"(count)); return count; }
int main(void) {
    const uint8_t *frame = frames;
    flightsw_boot(&arena);
    for (size_t k = 0; k < sizeof lengths / 4; frame += lengths[k++]) {
        uint32_t before = retired();
        flightsw_step(&arena, frame, lengths[k], reply);
        printf("%%u\\n", (unsigned)(retired() - before));
    }
    return 0;
}
"""


def test_counts_agree_with_qemus_own(program):
    built, frames = program("rv32imafc"), trmm("single").frames[:120]
    listed = (",".join(map(str, numbers)) for numbers in (b"".join(frames), map(len, frames)))
    (built.folder / "counted.c").write_text(COUNTED_BY_QEMU % tuple(listed))
    command = built.report["build"].replace("main.c", "counted.c").replace("-o flight", "-o counted")
    call(*shlex.split(command), cwd=built.folder)
    theirs = call(*TARGETS["rv32imafc"].emulator.split(), "counted", "-icount", "0", cwd=built.folder).split()
    extra = np.array(theirs, int) - counts_of(built, trmm("single"), 120).sum(axis=1)
    # The call itself lies between qemu's two readings.
    assert np.ptp(extra) == 0
    assert 0 < extra[0] < 12


def test_the_stack_reserve_is_the_loads_own_and_size_can_be_chosen():
    load = load_scenario("lst").load
    quick, small = (export(load, "cortex-m4f", goal).report for goal in ("speed", "size"))
    assert small["code_bytes"] < quick["code_bytes"]
    assert quick["stack_bytes"] < quick["stack_reserve_bytes"] < 4 * load.words["stack reserve"]
    assert (
        sum(load.words.values()) - quick["used_words"]
        == load.words["stack reserve"] - quick["stack_reserve_bytes"] // 4
    )


def test_a_stack_that_breaks_the_budget_is_refused(monkeypatch):
    monkeypatch.setattr("hil.export.bundle._LIBM_STACK_BYTES", 60_000)
    with pytest.raises(InputError, match=r"on rv64gc, the load needs .* shortfall"):
        export(load_scenario("lst").load, "rv64gc", "size")


@pytest.mark.parametrize("triple", ["arm64-apple-darwin", "x86_64-pc-windows-msvc"])
def test_the_report_reads_objects_that_are_not_elf(monkeypatch, triple):
    monkeypatch.setitem(TARGETS, "host", dataclasses.replace(TARGETS["host"], triple=triple))
    bundle = export(load_scenario("lst").load, "host", "size")
    assert not bundle.files["flightsw.o"].startswith(b"\x7fELF")
    assert 10_000 < bundle.report["code_bytes"] < len(bundle.files["flightsw.o"]) - bundle.report["constant_bytes"]
    assert bundle.report["constant_bytes"] > len(bundle.files["boot.bin"])
    assert {"sin", "cos"} <= set(bundle.report["undefined_symbols"])


def test_the_command_counts_and_gates_on_budgets_and_a_baseline(tmp_path):
    need_programs("arm-none-eabi-gcc")
    arguments = ("timing", "lst", "--set", "duration=20", "--target", "cortex-m7", "--optimise", "size")
    first = flightsw_json(*arguments, "--clock", "200MHz", "--out", tmp_path / "first")
    counts = first["instructions"]
    assert counts["tasks"]["two-stage"] == first["tasks"]["two-stage"]["instructions"]
    assert 500 < counts["tasks"]["two-stage"]["median"] < counts["median"] <= counts["worst"]
    least, most = first["frame"]["time"]["worst"]
    assert least < counts["worst"] / 200e6 < most
    assert first["frame"]["share"] == pytest.approx([least / 0.1, most / 0.1])

    counts["tasks"]["control"]["worst"] -= 1
    (tmp_path / "less.json").write_text(json.dumps(first))
    budget = ("--set", "estimators.two-stage.schedule.instructions=100")
    done = flightsw(*arguments, *budget, "--baseline", tmp_path / "less.json", status=1)
    assert done.stderr.strip().endswith("less.json: control")
    assert "1 regressions" in done.stdout
    assert "overruns" in done.stdout
    assert (
        "budget of instructions: two-stage"
        in flightsw(*arguments, *budget, "--baseline", tmp_path / "first", status=1).stderr
    )
    assert (
        "not for cortex-m33"
        in flightsw("timing", "lst", "--target", "cortex-m33", "--baseline", tmp_path / "first", status=2).stderr
    )
    assert "needs --target" in flightsw("timing", "lst", "--clock", "80", status=2).stderr
    assert "not a frequency" in flightsw(*arguments, "--clock", "fast", status=2).stderr


def test_the_example_task_builds_with_cmake_for_a_board(program):
    need_programs("cmake")
    built = program("cortex-m4f")
    assert len((built.folder / "attitude_task.c").read_text().splitlines()) < 60
    (built.folder / "board").mkdir()
    (built.folder / "board/CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(board C)\nadd_subdirectory(.. flightsw)\n"
        "add_executable(board ../attitude_task.c board.c)\ntarget_link_libraries(board PRIVATE flightsw)\n"
    )
    stubs = "".join(f"int board_{name}(void) {{ return 0; }}\n" for name in ("read", "orbit", "publish"))
    (built.folder / "board/board.c").write_text(stubs + "int main(void) { return 0; }\n")
    flags = " ".join([*built.compiler[1:], *STRICT, "--specs=nosys.specs"])
    settings = ("SYSTEM_NAME=Generic", f"C_COMPILER={built.compiler[0]}", f"C_FLAGS={flags}")
    call("cmake", "-S", "board", "-B", "built", *(f"-DCMAKE_{setting}" for setting in settings), cwd=built.folder)
    call("cmake", "--build", "built", cwd=built.folder)
    assert " T flightsw_step" in built.tool("nm", "built/board")
