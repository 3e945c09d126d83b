"""Build an export with its target's gcc, and run it natively or under qemu."""

import contextlib
import shlex
import subprocess

from helpers import PATIENCE, need_programs

from hil.export.bundle import examples_for, export
from hil.export.targets import TARGETS

STRICT = ["-std=c11", "-Wall", "-Wextra", "-pedantic", "-Werror"]


def call(*command, cwd=None, status=0):
    done = subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


class Program:
    """An export, built with the command that its report gives."""

    def __init__(self, load, target, folder):
        self.target, self.folder, self._emulator = target, folder, TARGETS[target].emulator.split()
        self.compiler = shlex.split(TARGETS[target].compiler)
        need_programs(self.compiler[0], *self._emulator[:1])
        bundle = export(load, target)
        self.report = bundle.report
        for name, content in (bundle.files | examples_for(target)).items():
            (folder / name).write_bytes(content)
        call(*shlex.split(self.report["build"]), *STRICT, cwd=folder)

    def command(self, *arguments):
        passed = ("-append", " ".join(arguments)) if self.target == "cortex-m7" else arguments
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
