import sys

import pytest
from helpers import python

JOBS = """
import os, time
from pathlib import Path
from flightsw.jit import entry
from flightsw.jit.side_by_side import compile_all

@entry
def double(x): return 2 * x
@entry
def triple(x): return 3 * x

def job(function):
    def run():
        result = function(5)
        if function.stats.cache_misses:
            Path(f"compiled-by-{os.getpid()}").touch()
            # Each process waits for the other, so that neither can take both jobs.
            for _ in range(6000):
                if len(list(Path().glob("compiled-by-*"))) == 2:
                    break
                time.sleep(0.01)
        if Path("helper-dies").exists() and os.getpid() != PARENT:
            for file in Path("cache").rglob(f"*{function.__name__}*.nbc"):
                file.unlink()
            os.abort()
        return result
    return run

PARENT = os.getpid()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("dies", [False, True])
def test_two_processes_share_the_work_and_a_lost_helper_costs_only_time(tmp_path, dies):
    (tmp_path / "jobs.py").write_text(JOBS)
    if dies:
        (tmp_path / "helper-dies").touch()
    handed_over = "len(double.stats.cache_hits | triple.stats.cache_hits)"
    code = f"from jobs import *; print(compile_all([job(double), job(triple)]), {handed_over})"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_NUM_THREADS": "2"}
    assert python(code, cwd=tmp_path, **settings) == f"[10, 15] {0 if dies else 1}"
    assert len(list(tmp_path.glob("compiled-by-*"))) == 2
