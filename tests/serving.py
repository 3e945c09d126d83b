"""Real `flightsw` processes on loopback, ended by their own ids."""

import contextlib
import subprocess
import time

from helpers import COMMAND, PATIENCE, environment


@contextlib.contextmanager
def started(*arguments, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], env=environment(**variables), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def serving(url, *arguments, **variables):
    """A spinner's flight computer, and the URL at which it listens."""
    with started("serve", "spinner", "--listen", url, *arguments, **variables) as process:
        line = process.stdout.readline()
        assert line.startswith("listening on "), line + process.stderr.read()
        yield process, line.split()[-1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_frames(folder):
    """Whether a run has saved some of its work."""
    return (folder / "packets.ccsds").exists() and (folder / "packets.ccsds").stat().st_size > 5000
