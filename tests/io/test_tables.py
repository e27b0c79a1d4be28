"""CSV and text as people save them."""

import numpy as np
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


def written(folder, text):
    (path := folder / "a.csv").write_text(text)
    return path


def lines(labels=("", "", ""), end=""):
    return [f"{a}{','.join(map(repr, row))}{end}\n" for a, row in zip(labels, FIELD, strict=True)]


ROWS = "".join(lines())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS.rstrip(),
        f"# x = 0\n\n{ROWS}\n# end",
        "# a 3 x 4\n" + ROWS,
        ROWS.replace("\n", "\n\n"),
        ROWS.replace("\n", "\r\r\n"),
        "Run 3,,,\n,,,\na,b,c,d\n" + ROWS,
        "0,1,2,3\n" + ROWS,
        "".join(lines(end=",")),
        "".join(lines(["1,", "2,", "3,"])),
        "".join([",0,1,2,3\n", *lines(["5,", "7,", "8,"])]),
        "".join([",a,b,c,d\n", *lines(["p,", "q,", "r,"])]),
        "".join([",,a,b,c,d\n", *lines([",4,", ",5,", ",6,"])]),
    ],
)
def test_a_clean_table_gives_no_warning(tmp_path, text):
    assert read_fields(written(tmp_path, text)).tolist() == [[[FIELD]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",,,\n" + ROWS, "line 1 is empty.*nan"),
        (ROWS + ",,,\n", "line 4 is empty"),
        (ROWS.replace("\n", "\n,,,\n", 1), "line 2 is empty"),
        (ROWS.replace("\n", "\n\n", 1), "across the gap after line 1"),
        ("".join(lines(",,,")), "outer column is empty"),
        ("".join([",a,b,c,d\n", *lines(["0.5,", "0.25,", "0.0,"])]), "do not order the rows"),
    ],
)
def test_what_is_passed_over_is_named(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        assert read_fields(written(tmp_path, text)).tolist() == [[[FIELD]]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",0,1,2\n0,7,3,9\n1,4,8,2\n", [[7, 3, 9], [4, 8, 2]]),
        (",0,1\n0,7,3\n1,4,8\n", [[7, 3], [4, 8]]),
        (",0\n4,1.5\n5,2.5\n", [1.5, 2.5]),
    ],
)
def test_small_and_whole_tables_from_pandas(tmp_path, text, expected):
    assert read_fields(written(tmp_path, text)).tolist() == [[[expected]]]


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        ("10,20,50,100\n" + ROWS, (4, 4), "line 1 is read as values"),
        ("0.75,0.5,0.25,0.0\n" + ROWS, (4, 4), "line 1 is read as values"),
        ("0,1,2\n7,3,9\n4,8,2\n", (3, 3), "line 1 is read as values"),
        ("".join(lines(["5,", "6,", "9,"])), (3, 5), "first column is read as values"),
        ("".join(["t,a,b,c,d\n", *lines(["0.1,", "0.2,", "0.3,"])]), (3, 5), "first column"),
        ("3\n1.5\n2.5\n0.5\n", (4,), "a count"),
        ("3 2\n1.5 2\n2.5 1\n0.5 7\n", (4, 2), "a count"),
        ("u\n1,5\n-0,25\n3,0\n", (3, 2), "for one, write decimal points"),
    ],
)
def test_values_that_may_be_meant_otherwise_are_named(tmp_path, text, shape, message):
    with pytest.warns(UserWarning, match=message):
        assert read_fields(written(tmp_path, text)).shape[3:] == shape


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NA,NA,NA,NA\n" + ROWS, "line 1, column 1: 'NA'.*nan for missing"),
        ("#N/A,#N/A,#N/A,#N/A\n" + ROWS, "line 1, column 1"),
        ("3,4\n" + ROWS, "no line that counts"),
        ("".join(["y,0.0,0.1,0.2,0.3\n", *lines(["0.2,", "0.1,", "0.0,"])]), "header=False"),
        ("".join([",0.0,0.1,0.2,0.3\n", *lines(["0.2,", "0.1,", "0.0,"])]), "header=False"),
        (f"{ROWS}\n{ROWS}", "2 blocks of 3 rows"),
        (f"# t = 0\n{ROWS}# t = 1\n{ROWS}# t = 2\n{ROWS}", "3 blocks of 3 rows"),
        ("# x y u v\n# run 3\n" + ROWS, "a row per point"),
        ("% X   Y   u (m/s)   v (m/s)\n" + ROWS, "a row per point"),
        ('VARIABLES = "X", "Y", "U", "V"\nZONE T="a"\n' + ROWS, "a row per point"),
        ("node, x-coordinate, y-coordinate, u\n" + ROWS, "a row per point"),
    ],
)
def test_what_is_no_single_field_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_fields(written(tmp_path, text))


def test_an_esri_grid_needs_a_layout_and_keeps_its_gaps(tmp_path):
    head = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value  -9999\n"
    with pytest.raises(ValueError, match="north to south"):
        read_fields(path := written(tmp_path, head + "1.5 -9999 0\n4 2 7\n"))
    assert read_fields(path, layout="xy").nan_to_num(99).tolist() == [[[[[1.5, 99, 0], [4, 2, 7]]]]]


X, Y = np.meshgrid(np.linspace(0, 1, 32), np.linspace(0, 1, 8), indexing="ij")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["", "vorticity field on a 32 x 8 grid"])
@pytest.mark.parametrize("field", [X * (1 - Y) + Y * np.sin(3 * X), X + Y, np.sin(3 * X[:, 0])])
def test_a_smooth_field_has_no_labels(tmp_path, header, field):
    np.savetxt(tmp_path / "a.txt", field, header=header)
    assert np.array_equal(read_fields(tmp_path / "a.txt")[0, 0, 0], field)


def test_a_count_that_the_field_leads_up_to_is_named(tmp_path):
    with pytest.warns(UserWarning, match="first column is taken as labels"):
        read_fields(written(tmp_path, "0,0.1,0.2\n1,1.1,1.2\n2,2.1,2.2\n"))


def test_a_square_field_may_have_its_rows_in_groups(tmp_path):
    with pytest.warns(UserWarning, match="joined into one field"):
        found = read_fields(written(tmp_path, "\n".join(["".join(lines()[:2])] * 2)))
    assert found.tolist() == [[[FIELD[:2] * 2]]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["%.6e", "%.4f"])
def test_a_last_value_that_was_cut_is_named(tmp_path, form):
    np.savetxt(path := tmp_path / "a.csv", np.sin(9 * X + Y) / 100, form, ",")
    whole, text = read_fields(path), path.read_text()
    assert torch.equal(read_fields(written(tmp_path, text[:-1])), whole)
    with pytest.warns(UserWarning, match="cut short"):
        read_fields(written(tmp_path, text[:-2]))
