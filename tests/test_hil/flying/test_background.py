"""Frames and writes on a second thread change no result."""

import signal
import threading
import time

import pytest

import flightsw
from hil.background import Background
from hil.flying import frame_loop
from hil.recording import outputs


@pytest.mark.parametrize(("name", "duration"), [("trmm", 30_000), ("cubesat", 7000)])
def test_the_files_are_those_of_one_thread(name, duration, tmp_path, monkeypatch):
    def files(folder):
        flightsw.run(name, settings={"duration": duration}, out=tmp_path / folder)
        return [
            (tmp_path / folder / name).read_bytes() for name in outputs.RESULT_FILES if name.endswith(("csv", "ds"))
        ]

    users = set()
    for module in (frame_loop, outputs):
        monkeypatch.setattr(module, "Background", lambda call, user=module: users.add(user) or Background(call))
    with_two = files("two")
    assert users == {frame_loop, outputs}
    for module in users:
        monkeypatch.setattr(module, "_WORTH_A_THREAD", 1 << 60)
    same = files("one") == with_two
    assert same


def test_an_error_reaches_whoever_waits():
    with pytest.raises(ZeroDivisionError), Background(lambda: 1 / 0):
        pass


def test_ctrl_c_waits_for_the_call():
    finished = []

    def call():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt), Background(call):
        time.sleep(5)
    assert finished
