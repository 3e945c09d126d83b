"""What the tests against other people's tools share."""

import contextlib
import importlib.util
import os
import subprocess

import pytest
from helpers import COMMAND, EXAMPLES, ROOT, environment, flightsw


def need_modules(*names):
    """Skip without them, except in CI, which installs them."""
    if missing := [name for name in names if not importlib.util.find_spec(name)]:
        reason = f"not installed: {', '.join(missing)}; they come with the interop extra"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)


def script(path):
    """Import a file that is in no package."""
    spec = importlib.util.spec_from_file_location((ROOT / path).stem, ROOT / path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def serving(scenario, scheme, *flags):
    """A real `flightsw serve` on loopback. Its first line of output says where."""
    command = [*COMMAND, "serve", str(scenario), "--listen", f"{scheme}://127.0.0.1:0", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as server:
        try:
            yield server
        finally:
            server.kill()


def url_of(server):
    return server.stdout.readline().removeprefix("listening on ").strip()


def record_sentinel2a(data, folder):
    logs = [data / "sentinel2a" / f"{name}.csv" for name in ("gyro", "st1", "st2")]
    flightsw("estimate", EXAMPLES / "sentinel2a.toml", *logs, "--out", folder)
    return folder
