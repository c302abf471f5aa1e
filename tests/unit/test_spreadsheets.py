import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_ldm import HpcLdmError
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers import read_tables


def read(folder, text, encoding="utf-8", decimal=None, key=None):
    (folder / "table.csv").write_bytes(text.encode(encoding))
    reading = read_tables(FileRef(folder / "table.csv", key), decimal)[0].by("rows").read(lambda _: True, "anything")
    return reading.values.tolist(), reading.names


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", ",,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Runs of May, 2024", "2024"]),
    st.integers(1, 3),
    st.integers(1, 4),
    st.booleans(),
)
def test_a_table_as_any_spreadsheet_saves_it(tmp_path, encoding, marks, newline, title, columns, rows, pads):
    separator, mark = marks
    values = np.random.default_rng(rows).normal(0, 10.0 ** np.arange(-5, 10, 6), (rows, 3))
    names = ("µ <1>", "=Re", "a b")[:columns]
    empty = separator * (columns - 1) if pads else ""
    title = title if columns > 1 else title + " runs"  # a number above one column would be a value
    quote = '"' if separator == mark else ""
    body = [separator.join(quote + str(x).replace(".", mark) + quote for x in row[:columns]) for row in values]
    lines = [f'"{title}"{empty}', empty, separator.join(names), body[0], empty, *body[1:], empty, ""]
    assert read(tmp_path, newline.join(lines), encoding) == (values[:, :columns].tolist(), names)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# a b\n1.5e+00 2\n3   4\n", ([[1.5, 2], [3, 4]], ("a", "b"))),
        ("a;b\n[m];-\n1;2\n", ([[1, 2]], ("a", "b"))),
        ("sep=;\nRe;Ma\n1;2\n", ([[1, 2]], ("Re", "Ma"))),
        ("Re,Ma\n1,2\n3,4", ([[1, 2], [3, 4]], ("Re", "Ma"))),
        ("0\n0,5\n1\n1,5", ([[0], [0.5], [1], [1.5]], None)),
        ("0\n0,5\n1,25\n1,5", ([[0], [0.5], [1.25], [1.5]], None)),
        (",Re\n0,5.5\n1,6.5", ([[5.5], [6.5]], ("Re",))),
        ("case,Re\nrun1,5.5\nrun2,6.5", ([[5.5], [6.5]], ("Re",))),
        ("case,Re\n1,5.5\n2a,6.5", ([[5.5], [6.5]], ("Re",))),
        ("day,Re\n2024-05-01,5.5\n2024-05-02,6.5", ([[5.5], [6.5]], ("Re",))),
        ("mesh,Re\n10x10,5.5\n20x20,6.5", ([[5.5], [6.5]], ("Re",))),
        ("run,Re\n#1,5.5\n#2,6.5", ([[5.5], [6.5]], ("Re",))),
        ("% nu Re\n0.1 5\n0.2 6", ([[0.1, 5], [0.2, 6]], ("nu", "Re"))),
        ("% nu,Re\n0.1,5\n0.2,6", ([[0.1, 5], [0.2, 6]], ("nu", "Re"))),
        ("% Model: a.mph\n% Nodes: 2\n% x   T (K)\n0   5\n1   6", ([[0, 5], [1, 6]], ("x", "T (K)"))),
        ("#a;b\n1;2\n# 3;4\n5;6", ([[1, 2], [5, 6]], ("a", "b"))),
        ("a,b\n1,\n2,", ([[1], [2]], ("a",))),
        ("a,,b\n1,,2\n3,,4", ([[1, 2], [3, 4]], ("a", "b"))),
        ("a;b\n0,5;1.000,5", ([[0.5, 1000.5]], ("a", "b"))),
        ("a;b\n0,5;1.000", ([[0.5, 1000]], ("a", "b"))),
        ('a,b\n0.5,"1,200"', ([[0.5, 1200]], ("a", "b"))),
        ('a,b\n5,"1,200,000"', ([[5, 1200000]], ("a", "b"))),
        ("a;b\n1 200,5;1'000", ([[1200.5, 1000]], ("a", "b"))),
    ],
)
def test_other_forms(tmp_path, text, expected):
    assert read(tmp_path, text) == expected


def test_commas_that_may_be_either_need_the_flag(tmp_path):
    with pytest.raises(HpcLdmError, match="--decimal point or --decimal comma"):
        read(tmp_path, "1,5\n2,5")
    assert read(tmp_path, "1,5\n2,5", decimal="comma")[0] == [[1.5], [2.5]]
    assert read(tmp_path, "1,5\n2,5", decimal="point")[0] == [[1, 5], [2, 5]]


def test_a_key_picks_a_column(tmp_path):
    assert read(tmp_path, "step;t\n1;0,5\n2;0,75", key="t")[0] == [[0.5], [0.75]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1;2\n3;\n5;6", "line 3, column 2: an empty cell"),
        ("a;b\n1;#DIV/0!\n3;4", "line 2, column 2: '#DIV/0!'"),
        ("a\n1\nn/a\n3", "line 3, column 1"),
        ("a;b\n1;NaN", "line 2, column 2"),
        ("a;b\n0,5;1.00,5", "line 2, column 2"),
        ("a;b\n0,5;1.25", "line 2, column 2"),
        ("a;b\n1;5 m\n2;7 m", "line 2, column 2"),
        ("a;b\n1;5\n2;7x\n3;9", "line 3, column 2"),
        ("a;b\n0,5;5 %", "line 2, column 2"),
        ('a,b\n0.5,"1,20"', "line 2, column 2: '1,20'"),
        ('a,b\n5,"1,200"', "decimals or thousands"),
        ("a;b\n5;1.200", "Add --decimal point"),
        ("a;b\n", "no row of plain numbers"),
    ],
)
def test_a_bad_cell_is_placed(tmp_path, text, message):
    with pytest.raises(HpcLdmError, match=message):
        read(tmp_path, text)
