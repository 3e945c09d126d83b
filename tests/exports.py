"""Build an export with its target's gcc, and run it natively or under qemu."""

import contextlib
import shlex
import subprocess

import numpy as np
from helpers import PATIENCE, need_programs

from ground.data.tables import empty_table
from ground.telemetry.estimates import EstimateReader, state_errors
from ground.telemetry.packets import split_packets
from hil.export.bundle import examples_for, export
from hil.export.targets import TARGETS

STRICT = ["-std=c11", "-Wall", "-Wextra", "-pedantic", "-Werror"]


def call(*command, cwd=None, status=0):
    done = subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


class Program:
    """An export, built with the command that its report gives."""

    def __init__(self, load, target, folder, goal="speed"):
        self.target, self.folder, self._emulator = target, folder, TARGETS[target].emulator.split()
        self.compiler = [TARGETS[target].compiler, *TARGETS[target].flags.split()]
        need_programs(self.compiler[0], *self._emulator[:1])
        bundle = export(load, target, goal)
        self.report = bundle.report
        for name, content in (bundle.files | examples_for(load, target)).items():
            (folder / name).write_bytes(content)
        call(*shlex.split(self.report["build"]), *STRICT, cwd=folder)

    def command(self, *arguments):
        passed = ("-append", " ".join(arguments)) if TARGETS[self.target].bare_metal else arguments
        return [*self._emulator, "./flight", *passed]

    def check(self, recording, status=0):
        """What it prints, and the recording with its own replies."""
        (self.folder / "in.ccsds").write_bytes(recording)
        copy = self.folder / "copy.ccsds"
        copy.unlink(missing_ok=True)
        printed = call(*self.command("check", "in.ccsds", copy.name), cwd=self.folder, status=status)
        return printed, copy.read_bytes() if copy.exists() else b""

    @contextlib.contextmanager
    def serving(self, scheme):
        with subprocess.Popen(self.command("serve", scheme, "0"), cwd=self.folder, stdout=subprocess.PIPE) as process:
            try:
                yield process.stdout.readline().split()[-1].decode(), process
            finally:
                process.kill()

    def tool(self, name, *arguments):
        return call(self.compiler[0].replace("gcc", name), *arguments, cwd=self.folder)


def worst_in_sigmas(load, ours, theirs, precision="double"):
    """The largest difference between two recordings' estimates, in units of the first's own sigmas."""
    first, second = (
        EstimateReader(load).read(split_packets(content, load.packets), empty_table()).estimates
        for content in (ours, theirs)
    )
    assert len(first["time_ns"]) > 100
    assert np.array_equal(first["time_ns"], second["time_ns"])
    assert all(np.array_equal(np.isnan(first[name]), np.isnan(second[name])) for name in first)
    errors = state_errors(first, second)
    # An estimator with no covariance is held to a sigma that no attitude sensor reaches.
    sigmas = ({"attitude": 1e-7} if precision == "double" else {}) | {
        name: first[f"sigma_{name}"] for name in errors if f"sigma_{name}" in first
    }
    return max(np.nanmax(np.abs(errors[name]) / (sigmas[name] + 1e-300)) for name in errors.keys() & sigmas.keys())
