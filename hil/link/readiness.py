"""Wait for sockets and serial ports, whatever the numbers of their descriptors."""

import select
from collections.abc import Sequence
from typing import Any

_SELECT_LIMIT = 1024


def wait_ready(reading: Sequence[Any], writing: Sequence[Any], timeout: float) -> tuple[list[Any], list[Any]]:
    """Those that can be read, and those that can be written. Each has a `fileno`."""
    # Only `select` waits for less than a millisecond, and on Windows it has no limit.
    if not hasattr(select, "poll") or all(each.fileno() < _SELECT_LIMIT for each in (*reading, *writing)):
        return select.select(reading, writing, [], timeout)[:2]
    poll = select.poll()
    for each in (*reading, *writing):
        poll.register(each, select.POLLIN * (each in reading) | select.POLLOUT * (each in writing))
    events = dict(poll.poll(1000 * timeout))
    # An error or a hang-up counts as ready, so that the next call meets it.
    readable = [each for each in reading if events.get(each.fileno(), 0) & ~select.POLLOUT]
    return readable, [each for each in writing if events.get(each.fileno(), 0) & ~select.POLLIN]
