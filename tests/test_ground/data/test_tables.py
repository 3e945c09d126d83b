import csv
import io

import numpy as np
import pytest

from ground.data.tables import csv_header, csv_rows


def test_a_name_stays_one_cell_of_text():
    names = ["plain", 'a,"b"', "=1+1", "@x", "two\nlines"]
    assert list(csv.reader(io.StringIO(csv_header(names).decode()))) == [
        ["t", "plain", 'a,"b"', "'=1+1", "'@x", "two\nlines"]
    ]


@pytest.mark.parametrize("integers", [(), ("b",)])
def test_any_bits_read_back_exactly(integers):
    values = np.random.default_rng(0).integers(0, 2**64, 20_000, np.uint64).view(float)
    values[:6] = 0.0, -0.0, 5e-324, np.inf, np.nan, 1e22
    table = {"time_ns": np.arange(len(values)), "a": values, "b": np.trunc(np.nan_to_num(values))}
    rows = [line.split(",") for line in csv_rows(table, ["a", "b", "c"], integers).decode().split("\n")[:-1]]
    t, a, b, c = np.array([[float(cell or "nan") for cell in row] for row in rows]).T
    assert a.tobytes() == np.where(np.isfinite(values), values, np.nan).tobytes()
    np.testing.assert_array_equal([np.rint(t * 1e9), b, c], [table["time_ns"], table["b"], c * np.nan])
