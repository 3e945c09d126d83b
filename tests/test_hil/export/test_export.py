"""Exports, built by gcc and run with no Python: natively, under qemu-user and on a model of a Cortex-M7 board."""

import contextlib
import ctypes
import functools
import re
import socket
from pathlib import Path

import numpy as np
import pytest
from exports import Program, call, worst_in_sigmas
from helpers import PATIENCE, flightsw, flightsw_json, need_programs
from recordings import BUILT_IN_LOADS, record_run, short_run, whole_run

import hil
from flightsw import FlightComputer
from flightsw.core import registry
from flightsw.core.arena import STACK_WORDS, WORD_BYTES
from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import AGAIN, BYE, FAREWELL, WELCOME
from ground import InputError, load_scenario
from ground.telemetry.packets import decode, encode, split_packets
from hil.export.bundle import export
from hil.link.opening import hello, welcome

DEFAULTS = {name: load_scenario(name).flight.estimator for name in dict(BUILT_IN_LOADS)}
LOADS = [pytest.param(n, e, marks=() if DEFAULTS[n] == e else pytest.mark.slow) for n, e in BUILT_IN_LOADS]
# Code generation for four targets takes long, so `make test` does it for the smallest load alone, and CI for two more.
CROSS_MARKS = {"lst": (), "trmm": pytest.mark.thorough, "spinner": pytest.mark.thorough}
CROSS_LOADS = [pytest.param(*p.values, marks=p.marks or CROSS_MARKS.get(p.values[0], pytest.mark.slow)) for p in LOADS]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    @functools.cache
    def build(target, name, estimator):
        return Program(load_scenario(name, estimator=estimator).load, target, tmp_path_factory.mktemp(target))

    return lambda target, name, estimator=None: build(target, name, estimator or DEFAULTS[name])


@pytest.mark.parametrize(("name", "estimator"), LOADS)
def test_the_host_export_repeats_a_whole_run_bit_for_bit(program, name, estimator):
    built, run = program("host", name, estimator), whole_run(name, estimator)
    printed, copy = built.check(run.content())
    assert printed == f"{len(run.frames)} of {len(run.frames)} replies are identical\n"
    assert copy == run.content()


@pytest.mark.parametrize("target", ["aarch64", "armv7", "cortex-m7"])
@pytest.mark.parametrize(("name", "estimator"), CROSS_LOADS)
def test_a_cross_export_repeats_a_run_but_for_its_libm(program, name, estimator, target, record_property):
    built, run = program(target, name, estimator), whole_run(name, estimator)
    content = run.content(2000 if target == "cortex-m7" else None)
    printed, copy = built.check(content, status=None)
    assert len(copy) == len(content), printed
    worst = 0.0 if copy == content else worst_in_sigmas(run.load, content, copy)
    record_property("result", f"{printed.splitlines()[-1]}; worst {worst:.1e} sigma")
    assert worst < 1e-3


@functools.cache
def library_symbols(*compiler):
    def find(name):
        return call(*compiler, f"-print-file-name={name}").strip()

    nm, shared = compiler[0].replace("gcc", "nm"), find("libm.so.6")
    libm = ["--dynamic", shared] if Path(shared).is_absolute() else [find("libm.a")]
    listings = (call(nm, "--quiet", "--defined-only", "-j", *library) for library in (libm, [find("libgcc.a")]))
    return {symbol.partition("@")[0] for listing in listings for symbol in listing.split()}


@pytest.mark.parametrize("target", ["host", "aarch64", "armv7", "cortex-m7"])
@pytest.mark.parametrize(("name", "estimator"), CROSS_LOADS)
def test_an_export_needs_only_libm_and_libgcc_and_fits_the_stack(program, name, estimator, target, record_property):
    built = program(target, name, estimator)
    record_property("result", {key: built.report[key] for key in ("code_bytes", "arena_words", "stack_bytes")})
    needed = set(built.tool("nm", "--undefined-only", "-j", "flightsw.o").split())
    assert needed == set(built.report["undefined_symbols"])
    assert needed <= library_symbols(*built.compiler)
    assert not re.search(rb"(?i)numba|python|malloc|\bNRT_", (built.folder / "flightsw.o").read_bytes())
    sizes = dict(line.split()[:2] for line in built.tool("size", "-A", "flightsw.o").splitlines() if line[:1] == ".")
    assert int(sizes[".text"]) == built.report["code_bytes"]
    assert int(sizes.get(".data", 0)) == int(sizes.get(".bss", 0)) == 0
    assert built.report["stack_bytes"] <= STACK_WORDS * WORD_BYTES


def test_the_dispatch_of_a_two_task_load_is_bound_at_link_time(tmp_path, monkeypatch):
    need_programs("gcc", "objdump")
    scenario, frames = load_scenario("lst"), short_run("lst").frames[:50]
    monkeypatch.setattr(registry, "ALWAYS_LOADED", ("uplink",))
    monkeypatch.setattr(Load, "packet_sizes", scenario.load.packet_sizes)
    load = Load(scenario.load.vehicle, scenario.estimators, {})
    assert len(load.tasks) == 2
    (tmp_path / "flightsw.o").write_bytes(export(load, "host").files["flightsw.o"])
    assert call("objdump", "-r", "-j", ".data.rel.ro", "flightsw.o", cwd=tmp_path).count(" .text") == 2
    call("gcc", "-shared", "flightsw.o", "-lm", "-o", "flightsw.so", cwd=tmp_path)

    linked, emulator = ctypes.CDLL(str(tmp_path / "flightsw.so")), FlightComputer(load)
    arena, reply = (ctypes.c_uint64 * (load.arena.size // 8))(), ctypes.create_string_buffer(65_536)
    linked.flightsw_boot(arena)
    for frame in frames:
        length = linked.flightsw_step(arena, frame, len(frame), reply)
        assert reply.raw[:length] == emulator.step(frame)
    assert length > 0
    assert linked.flightsw_step(arena, bytes(60_000), 60_000, reply) == 0
    assert bytes(arena) == emulator.arena.tobytes() != boot_image(load).tobytes()


def test_check_names_the_first_difference_and_refuses_what_is_not_its_recording(program):
    built, run = program("host", "lst"), short_run("lst")
    altered = bytearray(run.content(20))
    altered[len(run.content(7)) + len(run.frames[7]) + 20] ^= 1
    printed, _ = built.check(bytes(altered), status=1)
    assert "first difference: frame 7," in printed
    assert "19 of 20" in printed
    assert "cut short or damaged after 19 frames" in built.check(run.content(20)[:-3], status=2)[0]
    assert "holds no frames" in built.check(run.content(0), status=2)[0]
    assert "is not a recording" in built.check(np.random.default_rng(1).bytes(100_000), status=2)[0]
    assert "another load" in built.check(short_run("spinner").content(5), status=2)[0]
    assert "cannot read nowhere" in call("./flight", "check", "nowhere", cwd=built.folder, status=2)
    (built.folder / "in.ccsds").write_bytes(run.content(5))
    assert "already exists" in call("./flight", "check", "in.ccsds", "in.ccsds", cwd=built.folder, status=2)


@pytest.mark.parametrize(("target", "scheme"), [("host", "udp"), ("host", "tcp"), ("armv7", "udp")])
def test_the_exported_controller_flies_the_closed_loop(program, target, scheme):
    scenario = load_scenario("lst", {"duration": 60})
    emulated = hil.run(scenario)
    with program(target, "lst").serving(scheme) as (url, process):
        in_the_loop = hil.run(scenario, link=url)
        assert process.wait(PATIENCE) == 0
    difference = np.abs(in_the_loop.estimates["angle"] - emulated.estimates["angle"])
    assert np.all(difference <= (0 if target == "host" else 1e-3 * emulated.estimates["sigma_angle"]))


def test_the_example_server_keeps_to_the_protocol(program):
    run = short_run("lst")
    with program("host", "lst").serving("udp") as (url, process), contextlib.ExitStack() as stack:
        peer, stranger = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))

        def ask(caller, message):
            caller.settimeout(PATIENCE)
            caller.sendto(message, ("127.0.0.1", int(url.rpartition(":")[2])))
            return caller.recv(65_536)

        with pytest.raises(InputError, match="estimator 'two-stage', not 'kalman'"):
            hil.run(load_scenario("lst", estimator="kalman"), link=url)
        assert decode(WELCOME, ask(peer, hello(run.load, speed=1.0)))["answer"] == Answer.WRONG_SPEED
        assert ask(peer, hello(run.load)) == welcome(run.load)
        assert decode(WELCOME, ask(stranger, hello(run.load)))["answer"] == Answer.BUSY
        assert [ask(peer, run.frames[k]) for k in (0, 1, 1)] == [run.replies[k] for k in (0, 1, 1)]
        flipped = bytes([*run.frames[2][:15], run.frames[2][15] ^ 1, *run.frames[2][16:]])
        for damaged in (flipped, run.frames[2][:-1], run.frames[2] + b"\0"):
            assert ask(peer, damaged) == encode(AGAIN, frame=1)
        idle = bytes.fromhex("07ffc0000001aaaa")
        assert ask(peer, idle + run.frames[2] + idle) == run.replies[2]
        farewell = decode(FAREWELL, ask(peer, encode(BYE, frame=2)))
        assert (farewell["frames"], farewell["repeated"], farewell["damaged"]) == (3, 1, 3)
        assert process.wait(PATIENCE) == 0


@pytest.mark.thorough
def test_the_command_writes_its_files_and_keeps_the_users_own(tmp_path):
    report = flightsw_json("export", "lst", "--target", "cortex-m7", cwd=tmp_path)
    folder = tmp_path / "export" / "lst-cortex-m7"
    assert {"flightsw.o", "flightsw.h", "boot.bin", "main.c", "mps2_an500.c"} <= {p.name for p in folder.iterdir()}
    assert (folder / "boot.bin").read_bytes() == boot_image(load_scenario("lst").load).tobytes()
    assert report["arena_words"] * WORD_BYTES == (folder / "boot.bin").stat().st_size
    (folder / "main.c").write_text("/* mine */")
    assert "your edited main.c" in flightsw("export", "lst", "--target", "cortex-m7", cwd=tmp_path).stdout
    assert (folder / "main.c").read_text() == "/* mine */"
    assert "--overwrite" in flightsw("export", "lst", "--out", folder, status=2).stderr
    assert "--no-jit" in flightsw("export", "lst", "--no-jit", status=2, cwd=tmp_path).stderr
    assert not (tmp_path / "export" / "lst-host").exists()


AWKWARD = """
import math
from flightsw import plugin as p

@p.task(state=p.record(default=("f8", 3), other=("f8", 3), signed="f4"), telemetry=[p.Field("double"), p.Field("crc")])
def pointers(bus, state, settings):
    rows = (state.default[:], state.other[:], state.default[1:])
    rows[bus.frame % 3][bus.frame % 2] += bus.frame % 7.5
    assert bus.frame < 40, "an exception is only a status on the target"
    state.out.double = math.sqrt(state.default.sum()) - state.other[1]
    p.publish(bus, state.out, bus.time_ns)
    return p.OK
"""


@pytest.mark.parametrize("target", ["host", "armv7"])
@pytest.mark.thorough
def test_pointers_in_memory_exceptions_and_c_keywords_survive_an_export(tmp_path, target):
    (tmp_path / "awkward.py").write_text(AWKWARD)
    run = record_run(load_scenario("lst", {"duration": 6}, plugins=[tmp_path / "awkward.py"]))
    _, copy = Program(run.load, target, tmp_path).check(run.content(), status=None)
    ours, theirs = (split_packets(content, run.load.packets) for content in (run.content(), copy))
    assert len(ours["pointers_telemetry"]) == 40
    for name in ("pointers_telemetry", "event"):
        assert ours[name].tobytes() == theirs[name].tobytes()
    assert not re.search(rb"AssertionError|builtins", (tmp_path / "flightsw.o").read_bytes())
