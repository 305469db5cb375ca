import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpucs.io import load


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.CSV").write_bytes(text.encode(encoding))
        return load(tmp_path / "a.CSV", **options)

    return read


@given(
    st.integers(1, 4),
    st.integers(1, 4),
    st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("  ", "."), (" ", ",")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["", "Messwerte für Tag zwei\n\n", "# comment\n", "value\n", "sep=;\n"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_every_dialect_gives_the_same_numbers(read, rows, columns, marks, encoding, top, newline):
    table = np.random.default_rng(rows).standard_normal((rows, columns)).round(5)
    table[0, 0] = 1.0625
    body = newline.join(marks[0].join(map(str, row)).replace(".", marks[1]) for row in table)
    np.testing.assert_array_equal(read(top + body, encoding), np.atleast_1d(table.squeeze()))


@pytest.mark.parametrize(
    "text, expected",
    [
        ('"1,5"\n"2,25"', [1.5, 2.25]),
        ("1,5\n2\n", [1.5, 2]),
        ("x,y\n1,5\n2,25", [[1, 5], [2, 25]]),
        ("1,2,3,\n,,,\n", [1, 2, 3]),
        ("1.234,5;\u22122", [1234.5, -2]),
        ('"1,234.5",2', [1234.5, 2]),
        ("1.5D+02 .5 -3.", [150, 0.5, -3]),
        ("1+2i,3-0.5j", [1 + 2j, 3 - 0.5j]),
        (" (1.0e+00+2.0e+00j)\n (1.0e+00-1.0e-01j)", [1 + 2j, 1 - 0.1j]),
        (",a\n0,1.5\n1,2.5", [1.5, 2.5]),
        (",0,1\n0,1.5,2\n1,2.5,3", [[1.5, 2], [2.5, 3]]),
        ('"V1" "V2"\n"1" 0.5 4\n"2" 1.5 3', [[0.5, 4], [1.5, 3]]),
        ("1.5 2 # dark\n2.5 1", [[1.5, 2], [2.5, 1]]),
        ("inf\nNaN\n1", [np.inf, np.nan, 1]),
    ],
)
def test_spellings(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1,5\n2,25", "decimal comma"),
        ("1,234;5,678", "decimals or thousands"),
        ("1.5,2\n3", "line 2 has 1"),
        ("1.5,,2\n3,4,5", "line 1 holds ''"),
        ("1.5\n2.5\ntotal", "line 3 holds 'total'"),
        ("1.5x\n2.5", "neither a header nor"),
        ("1,5;2.5", "line 1 holds"),
        (",a\n7,1.5\n3,2.5", "row numbers"),
        ("y\nn/a\n2.5", "line 2.*neither"),
        ("#DIV/0!,1.5\n2.5,3", "line 1.*neither"),
        ("y\nabout 1.5\n2.5", "line 2.*neither"),
        ('1.5\n""\n2.5', "line 2 has 0"),
        ("a,b\n1.5,\n2.5,", "'b' is empty"),
        ("only words", "no line of only numbers"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_a_row_that_counts_the_columns_is_a_header(read):
    with pytest.warns(UserWarning, match="line 1 counts the columns"):
        np.testing.assert_array_equal(read("0,1,2\n0.5,1.0,4.0"), [0.5, 1, 4])


def test_the_decimal_mark_can_be_named(read):
    np.testing.assert_array_equal(read("1,5\n2,25", decimal=","), [1.5, 2.25])
    np.testing.assert_array_equal(read("1,5\n2,25", decimal="."), [[1, 5], [2, 25]])


def test_a_long_damaged_cell_gets_a_short_message(tmp_path):
    (tmp_path / "a.csv").write_text("1\n" + "7" * 100_000 + "x\n")
    with pytest.raises(ValueError, match="line 2") as caught:
        load(tmp_path / "a.csv")
    assert len(str(caught.value)) < 400
