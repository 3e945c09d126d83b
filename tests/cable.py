"""A serial line to test with."""

import contextlib
import os
import random
import select
import threading
import tty

from helpers import PATIENCE

from hil.link.serial_line import SYNC_MARKER


@contextlib.contextmanager
def noisy_cable():
    """Two pseudo-terminals, joined by a relay that now and then adds bytes of its own."""
    (first, first_end), (second, second_end) = os.openpty(), os.openpty()
    stop, noise = threading.Event(), random.Random(0)

    def relay():
        while not stop.is_set():
            for source in select.select([first, second], [], [], 0.05)[0]:
                junk = noise.choice([SYNC_MARKER, noise.randbytes(9)]) if noise.random() < 0.05 else b""
                os.write(first + second - source, junk + os.read(source, 4096))

    for end in (first_end, second_end):
        tty.setraw(end)
    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield f"serial://{os.ttyname(first_end)}", f"serial://{os.ttyname(second_end)}"
    finally:
        stop.set()
        thread.join(PATIENCE)
        for descriptor in (first, first_end, second, second_end):
            os.close(descriptor)
