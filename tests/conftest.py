import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# The test workers already fill the cores.
os.environ.setdefault("NUMBA_NUM_THREADS", "1")
# A shell starts a background job deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of recorded and independently simulated cases, which is not part of the repository."""
    if not SHARED_DATA.is_dir():
        reason = f"the test data is not at {SHARED_DATA}"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return SHARED_DATA
