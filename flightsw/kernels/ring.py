"""A ring of records. Entries are numbered from 0 as they are written, and keep their numbers.

An entry stays readable after it is taken, until the ring comes round to it. When the ring is
full of entries not yet taken, the oldest gives way and is counted as lost.
"""

from flightsw.jit import kernel, shape
from flightsw.kernels.linalg import clamp
from flightsw.records import Layout, Record, record


def ring(entry: Layout, capacity: int) -> Layout:
    return record(written="i8", taken="i8", lost="i8", entries=(entry, capacity))


@kernel
def ring_entry(ring: Record, number: int) -> Record:
    """The entry of that number, or whichever has taken its place: never out of bounds."""
    return ring.entries[number % shape(ring.entries)[0]]


@kernel
def ring_waiting(ring: Record) -> int:
    """How many entries are written and not yet taken."""
    waiting: int = clamp(ring.written - ring.taken, 0, shape(ring.entries)[0])
    return waiting


@kernel
def ring_push(ring: Record) -> Record:
    """The next entry, for the caller to fill."""
    waiting = ring_waiting(ring)
    if waiting == shape(ring.entries)[0]:
        ring.lost += 1
        waiting -= 1
    ring.taken = ring.written - waiting
    ring.written += 1
    return ring_entry(ring, ring.written - 1)


@kernel
def ring_take(ring: Record) -> Record:
    """The oldest entry that is waiting. Check `ring_waiting` first."""
    ring.taken = ring.written - ring_waiting(ring) + 1
    return ring_entry(ring, ring.taken - 1)
