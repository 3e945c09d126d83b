import csv
import io

from ground.data.tables import csv_header


def test_a_name_stays_one_cell_of_text():
    names = ["plain", 'a,"b"', "=1+1", "@x", "two\nlines"]
    assert list(csv.reader(io.StringIO(csv_header(names).decode()))) == [
        ["t", "plain", 'a,"b"', "'=1+1", "'@x", "two\nlines"]
    ]
