"""Run a C compiler, for the two things that need more than an object file."""

import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ground.data.errors import InputError, RunError


def build(command: str, files: Mapping[str, bytes], purpose: str) -> bytes:
    """What `command` makes of these files."""
    compiler, *arguments = shlex.split(command)
    if not shutil.which(compiler):
        raise InputError(f"{purpose} needs the compiler {compiler}, with its C library, and it is not installed")
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        done = subprocess.run([compiler, *arguments, "-o", "built"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RunError(f"{compiler} failed to build {purpose}: is its C library installed?\n{done.stderr}")
        return Path(folder, "built").read_bytes()
