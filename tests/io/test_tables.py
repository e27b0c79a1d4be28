"""CSV and text as people save them."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nstagger import read_fields

FIELD = [[0.5, -1.25, 3.0, 1e-05], [2.0, 0.125, -7.5, 4.0], [1.5, 8.0, 9.75, -0.0625]]


@given(
    style=st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), (" ", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Wirbelstärke, Lauf 3\n", "# t = 0\n\n", "sep=;\n"]),
    quote=st.sampled_from(["", '"']),
    ending=st.sampled_from(["", "\n", "\n\n"]),
)
def test_reads_like_a_clean_file(tmp_path, style, encoding, newline, title, quote, ending):
    delimiter, mark = style
    rows = [
        delimiter.join(quote + repr(x).replace(".", mark) + quote for x in row) for row in FIELD
    ]
    (tmp_path / "field.csv").write_text(title + "\n".join(rows) + ending, encoding, newline=newline)
    assert read_fields(tmp_path / "field.csv").tolist() == [[[FIELD]]]


@pytest.mark.parametrize(
    ("header", "numbered"),
    [(",0,1,2,3", True), ("0,1,2,3", False), ("a,b,c,d", False), (",a,b,c,d", True)],
)
def test_labels_that_pandas_writes(tmp_path, header, numbered):
    rows = [",".join(map(repr, [i] * numbered + row)) for i, row in enumerate(FIELD)]
    (tmp_path / "field.csv").write_text("\n".join([header, *rows]))
    assert read_fields(tmp_path / "field.csv").tolist() == [[[FIELD]]]


def test_a_column_is_a_line_and_layout_can_transpose(tmp_path):
    (tmp_path / "line.txt").write_text("1.5\n2.5\n3.5\n")
    assert read_fields(tmp_path / "line.txt").shape == (1, 1, 1, 3)
    (tmp_path / "field.txt").write_text("1 2 5\n3 4 6\n")
    assert torch.equal(
        read_fields(tmp_path / "field.txt", layout="yx"), read_fields(tmp_path / "field.txt").mT
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5,3.5\n1.5,2.5\n", "line 2 has 2 values"),
        ("1.5,x,3.5\n1.5,2.5,3.5\n", "line 1, column 2"),
        ("1.5,x\n1.5,2.5\n", "line 1, column 2"),
        ("1.5,2.5,3.5\n1.5,,3.5\n", "line 2, column 2"),
        ("1,5;2.5\n1,5;2,5\n", "one decimal mark"),
        ("1.234;2.500\n7.100;12\n", "decimal or a thousand"),
        ("#DIV/0!,2.5\n1.5,2.5\n", "line 1, column 1"),
        ("1.5,2.5\n#N/A,2.5\n", "line 2, column 1"),
        ("just words\n", "no row of numbers"),
        ("", "empty"),
    ],
)
def test_doubt_is_reported(tmp_path, text, message):
    (tmp_path / "field.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_fields(tmp_path / "field.csv")


@pytest.mark.parametrize("header", ["", "a,b,c\n", "x [m],y [m],omega\n"])
def test_a_row_per_point_is_no_field(tmp_path, header):
    rows = [f"{x / 4},{y / 3},{x * y + 0.5}" for x in range(4) for y in range(3)]
    (tmp_path / "a.csv").write_text(header + "\n".join(rows[header.startswith("x") :]))
    with pytest.raises(ValueError, match="a row per point"):
        read_fields(tmp_path / "a.csv")
    assert read_fields(tmp_path / "a.csv", layout="xy").shape[-1] == 3
