import csv
import gzip
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ground.data.errors import InputError
from ground.files import delimited, numbers, read_table, texts
from ground.files.header import MAX_PREAMBLE
from ground.files.text import MAX_BYTES, MAX_LINE

CLEAN = "t,gyro_x,mag_x\n0.5,-1.25e-05,10543.45\n1,0.125,-20907\n2.25,3,1.5\n"
VALUES = {"t": [0.5, 1, 2.25], "gyro_x": [-1.25e-5, 0.125, 3], "mag_x": [10543.45, -20907, 1.5]}
WANTED = dict.fromkeys(VALUES, numbers)
HEADER, ROWS = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(pattern, text=CLEAN):
    return "".join(pattern.format(line) + "\n" for line in text.splitlines())


def with_remark(remark):
    return HEADER + ",remark\n" + each_line("{}," + remark, ROWS)


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Windows-1252": with_remark("5 °C für µ").encode("cp1252"),
    "Shift JIS": with_remark("表示").encode("cp932"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas with tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": each_line('"{}"', GERMAN).replace(";", '","'),
    "grouped": CLEAN.replace("10543.45", '"10,543.45"').replace("20907", "20,907").replace("-20,907", '"-20,907"'),
    "grouped with points": GERMAN.replace("10543", "10.543").replace("20907", "20.907"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": each_line("  {}").replace(",", "   "),
    "bars": CLEAN.replace(",", " | "),
    "header in other case and spacing": " T , Gyro X,MAG-X\n" + ROWS,
    "titles": 'Pass 12, "night\nExported,2024-02-01\n\n' + CLEAN,
    "comment that names the columns": "# t gyro_x and mag_x are in SI\n" + CLEAN,
    "header as a comment": "# " + CLEAN,
    "Excel's separator line": "sep=;\n" + GERMAN,
    "empty rows": each_line("{}\n\n,,\n  "),
    "rule under the header": f"{HEADER}\n---,---,---\n{ROWS}",
    "units row of dashes": f"{HEADER}\n-,,-\n{ROWS}",
    "code fence": f"```csv\n{CLEAN}```\n",
    "trailing delimiter": each_line("{},"),
    "trailing delimiter on rows only": HEADER + "\n" + each_line("{},", ROWS),
    "index column": "," + HEADER + "\n" + each_line("7,{}", ROWS),
    "text over two lines": with_remark('"one, two\nthree"'),
    "NUL in text": with_remark("ok\0"),
    "Fortran exponent": CLEAN.replace("e-05", "D-05"),
    "typeset minus": CLEAN.replace(",-", ",\u2212"),
    "joined files": CLEAN.replace("\n1,", f"\n\ufeff{HEADER}\n1,"),
    "temperature beside time": "T," + HEADER + "\n" + each_line("21,{}", ROWS),
}


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=WANTED):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert {name: column.tolist() for name, column in read(FORMS[form]).columns.items()} == VALUES


@pytest.mark.parametrize("cell", ["", " ", "NaN", "-nan", "N/A", "NA", "null", "-", "#N/A", "#DIV/0!"])
def test_missing_cells_are_nan_even_at_the_start_of_a_row(read, cell):
    table = read(f"t,gyro_x\n{cell},1\n2,{cell}\n")
    np.testing.assert_array_equal(list(table.columns.values()), [[np.nan, 2], [1, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "3,about 4,5\n", "line 5: 'about 4' in column gyro_x is not a number"),
        (CLEAN + "3,(4),5\n", "line 5: '(4)' in column gyro_x is not a number"),
        (CLEAN + "3,1_0,5\n", "line 5: '1_0' in column gyro_x is not a number"),
        (CLEAN + "3,4,x\ny,4,5\n", "line 5: 'x' in column mag_x"),
        (CLEAN + "Total,4,5\n", "line 5: 'Total' in column t"),
        (CLEAN + "3,4", "line 5: the row has 2 cells, and the header has 3"),
        (CLEAN + "3,4,5,5\n", "line 5: the row has 4 cells, and the header has 3"),
        (with_remark('"open'), "line 2: a quotation mark is never closed"),
        ("t\tmag_x\n1\t1,234\n", "line 2: '1,234' in column mag_x could be 1.234 or 1234"),
        ("t;mag_x\n0,5;1.234\n", "line 2: '1.234' in column mag_x could be 1.234 or 1234"),
        ("t,gyro_x,gyro_x\n1,2,3\n", "line 1: 2 columns are called gyro_x"),
        ("when,rate\n1,2\n", "has no header with a column t; it has when, rate"),
        ("title\n" * (MAX_PREAMBLE + 1) + CLEAN, "has no header in its first 1,000 lines"),
        (CLEAN + "1" * (MAX_LINE + 2), "line 5: the line is too long"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode()), "is compressed"),
        (b"PK\x03\x04rest", "is a spreadsheet"),
        (np.random.default_rng(0).bytes(600), "is not a text file"),
        (CLEAN.encode("utf-16")[:-1], "is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"log\.csv,? .*{re.escape(message)}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="too large"):
        read_table(tmp_path / "huge.csv", WANTED)


def test_what_is_passed_over_is_reported_and_lines_stay_true(read, monkeypatch):
    monkeypatch.setattr(delimited, "_CELLS_AT_FIRST", 1)
    table = read("Title\nt,Mode\n1,a\n\n# later\nt,Mode\n2,b\n")
    assert table.lines.tolist() == [3, 7]
    assert table.unused == ("Mode",)
    assert table.notes[0].endswith("passed over 1 line above the header, 1 comment line, 1 repeat of the header")


def test_a_row_of_units_joins_the_names(read):
    table = read("t_s,ra,name\ns,deg,-\n1,2,Vega\n", {"t_s": numbers, "ra": numbers, "ra_deg": numbers, "name": texts})
    assert {name: column.tolist() for name, column in table.columns.items()} == {
        "t_s": [1],
        "ra_deg": [2],
        "name": ["Vega"],
    }


def test_floats_written_by_the_csv_module_come_back_exactly(read):
    @given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(",;\t"), st.sampled_from([0, 1]))
    def check(values, delimiter, quoting):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("t", "mag_x"), *enumerate(values)])
        assert read(text.getvalue()).columns["mag_x"].tobytes() == np.array(values).tobytes()

    check()


def test_any_text_is_read_or_refused(read):
    @given(st.text('t,;\t"#\n\r\0 .-1eD', max_size=40))
    def check(text):
        try:
            table = read("t,mag_x\n" + text)
        except InputError as error:
            assert "log.csv" in str(error)
        else:
            assert all(len(column) == len(table) for column in table.columns.values())

    check()
