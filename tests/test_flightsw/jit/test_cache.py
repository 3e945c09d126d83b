"""The traps in Numba's own cache. Each case first shows that stock Numba falls into it."""

import pytest
from helpers import python

OURS = "from flightsw.jit import entry as compiled, shape\n"
STOCK = "import numba\nfrom flightsw.jit import shape\ncompiled = numba.njit(cache=True)\n"


def run(folder, code, **variables):
    return python(code, cwd=folder, NUMBA_CACHE_DIR=str(folder / "cache"), PYTHONDONTWRITEBYTECODE="1", **variables)


@pytest.mark.parametrize(("header", "after_edit"), [(STOCK, "12"), (OURS, "27")], ids=["stock", "ours"])
def test_an_edit_to_a_callee_or_constant_in_another_file_is_seen(tmp_path, header, after_edit):
    def write_callee(factor, constant):
        (tmp_path / "callee.py").write_text(
            f"{header}OFFSET = {constant}\n@compiled\ndef scale(x): return {factor} * x\n"
        )

    (tmp_path / "caller.py").write_text(
        f"{header}import callee\n@compiled\ndef f(x): return callee.scale(x) + callee.OFFSET\n"
    )
    show = "import caller; print(caller.f(5), sum(caller.f.stats.cache_hits.values()))"
    write_callee(2, 2)
    assert run(tmp_path, show) == "12 0"
    assert run(tmp_path, show) == "12 1"
    write_callee(5, 2)
    assert run(tmp_path, show).split()[0] == after_edit
    if header == OURS:
        write_callee(5, 3)
        assert run(tmp_path, show) == "28 0"


SIZES = """
import numpy as np
@compiled
def total(a):
    t = 0.0
    for i in range(shape(a)[0]):
        t += a[i]
    return t
@compiled
def one(m): return total(m[0].x)
@compiled
def both(m, n): return total(m[0].x), total(n[0].x)
def ones(n): return np.ones(1, [("x", "f8", n)])
"""
# Without this, our own import would cure stock Numba too.
PLAIN_COUNTER = "import itertools\nnumba.core.bytecode.FunctionIdentity._unique_ids = itertools.count(1)\n"


@pytest.mark.parametrize(("header", "right"), [(STOCK + PLAIN_COUNTER, False), (OURS, True)], ids=["stock", "ours"])
def test_sizes_cached_by_different_processes_keep_their_own_code(tmp_path, header, right):
    (tmp_path / "sizes.py").write_text(header + SIZES)
    for n in (6, 7):
        assert run(tmp_path, f"from sizes import *; print(one(ones({n})))") == f"{n}.0"
    assert (run(tmp_path, "from sizes import *; print(both(ones(6), ones(7)))") == "(6.0, 7.0)") == right


def test_bounds_checks_are_not_skipped_by_a_cache_hit_and_a_spoilt_file_is_rebuilt(tmp_path):
    (tmp_path / "reach.py").write_text(f"{OURS}@compiled\ndef third(a): return a[2]\n")
    code = "import numpy, reach\ntry: print(reach.third(numpy.arange(3)[:2]))\nexcept IndexError: print('caught')"
    assert run(tmp_path, code, NUMBA_BOUNDSCHECK="0") == "2"
    assert run(tmp_path, code, NUMBA_BOUNDSCHECK="1") == "caught"
    files = list(tmp_path.rglob("reach.third*.nbc"))
    assert len(files) == 2
    for file in files:
        file.write_bytes(file.read_bytes()[:200])
    assert run(tmp_path, code, NUMBA_BOUNDSCHECK="0") == "2"


def test_a_file_with_damaged_machine_code_is_compiled_again(tmp_path):
    (tmp_path / "constant.py").write_text(f"{OURS}@compiled\ndef f(x): return x ^ 0x1122334455667788\n")
    show = "from constant import f; print(hex(f(0)), sum(f.stats.cache_hits.values()))"
    run(tmp_path, show)
    (file,) = tmp_path.rglob("constant.f*.nbc")
    file.write_bytes(file.read_bytes().replace(bytes.fromhex("88776655"), bytes(4)))
    assert run(tmp_path, show) == "0x1122334455667788 0"
    assert run(tmp_path, show) == "0x1122334455667788 1"
