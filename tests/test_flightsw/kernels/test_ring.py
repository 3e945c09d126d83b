from collections import deque

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from flightsw.jit import entry
from flightsw.kernels.ring import ring, ring_push, ring_take, ring_waiting
from flightsw.records import record


@entry
def push(rings, value):
    ring_push(rings[0]).value = value


@entry
def take(rings):
    return ring_take(rings[0]).value if ring_waiting(rings[0]) else -1


@given(st.lists(st.booleans(), max_size=80))
def test_behaves_as_a_bounded_deque_and_counts_what_it_loses(pushes):
    rings, model, lost = np.zeros(1, ring(record(value="i8"), 5)), deque(maxlen=5), 0
    for value, pushing in enumerate(pushes):
        if pushing:
            lost += len(model) == 5
            model.append(value)
            push(rings, value)
        else:
            assert take(rings) == (model.popleft() if model else -1)
    assert rings["lost"][0] == lost
