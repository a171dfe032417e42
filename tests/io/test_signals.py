import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

from evdesign.io import read_signals, write_signals

LETTERS, NUMBERS = ("a", "b", "c"), ("0", "1", "2")
VALUES = [[1.5, 4.5], [2.5, 5.5], [-3.5, 6.5]]
# Each is written back byte for byte.
LAYOUTS = [
    (LETTERS, "c,a,b\n-3.5,1.5,2.5\n6.5,4.5,5.5\n"),
    (LETTERS, "time,c,a,b\n2020-01-01 00:00,-3.5,1.5,2.5\n2020-01-02 00:00,6.5,4.5,5.5\n"),
    (LETTERS, "a,b,c,t,remark\n1.5,2.5,-3.5,-1,fine\n4.5,5.5,6.5,0,\n"),
    (LETTERS, "Zeit;A;B;C\r\n0,5;1,5;2,5;-3,5\r\n1,0;4,5;5,5;6,5\r\n"),
    (LETTERS, "a b c\n1 1.5 2.5 -3.5\n2 4.5 5.5 6.5\n"),
    (LETTERS, "node,mon,tue\nc,-3.5,6.5\na,1.5,4.5\nb,2.5,5.5\n"),
    (LETTERS, "c\t-3.5\t6.5\na\t1.5\t4.5\nb\t2.5\t5.5\n"),
    (LETTERS, "1.5,4.5\n2.5,5.5\n-3.5,6.5\n"),
    (LETTERS, "mon,tue\n1.5,4.5\n2.5,5.5\n-3.5,6.5\n"),
    (LETTERS, "1.5,2.5,-3.5\n4.5,5.5,6.5\n"),
    (LETTERS, "2020-01-01,1.5,2.5,-3.5\n2020-01-02,4.5,5.5,6.5\n"),
    (NUMBERS, "2,0,1\n-3.5,1.5,2.5\n6.5,4.5,5.5\n"),
    (NUMBERS, ",2,0,1\n0,-3.5,1.5,2.5\n1,6.5,4.5,5.5\n"),
    (NUMBERS, ",0,1\n2,-3.5,6.5\n0,1.5,4.5\n1,2.5,5.5\n"),
    (NUMBERS, "2,-3.5,6.5\n0,1.5,4.5\n1,2.5,5.5\n"),
    (NUMBERS, "X2,X0,X1\n-3.5,1.5,2.5\n6.5,4.5,5.5\n"),
    (NUMBERS, "id,town,mon,tue\n2,Pau,-3.5,6.5\n0,Dax,1.5,4.5\n1,Gap,2.5,5.5\n"),
    (None, "time,p,q,r\n0,1.5,2.5,-3.5\n1,4.5,5.5,6.5\n"),
    (None, "3,1,2\n-3.5,1.5,2.5\n6.5,4.5,5.5\n"),
    (None, "node,mon,tue\n2,-3.5,6.5\n0,1.5,4.5\n1,2.5,5.5\n"),
    (None, "1.5,4.5\n2.5,5.5\n-3.5,6.5\n"),
]


@pytest.mark.parametrize(("labels", "content"), LAYOUTS)
def test_each_layout_is_read_and_kept(file, tmp_path, labels, content):
    table = read_signals(file(content), labels, nodes=3)
    assert table.values.tolist() == VALUES
    write_signals(tmp_path / "out.csv", table.values, like=table)
    assert (tmp_path / "out.csv").read_bytes() == content.encode()


@pytest.mark.parametrize(
    "content",
    [
        "Report,,\nExported:,2020\n\nb,a,c\n2.5,1.5,-3.5\n5.5,4.5,6.5\n",
        "# b,a,c\n2.5 1.5 -3.5\n5.5 4.5 6.5\n",
        "Report of May\nnode,mon,tue\nc,-3.5,6.5\na,1.5,4.5\nb,2.5,5.5\n",
        "time,a,b,c\nUTC,K,K,[K]\n08:00,1.5,2.5,-3.5\n09:00,4.5,5.5,6.5\n",
        "node,mon,tue\n,°C,°C\nc,-3.5,6.5\na,1.5,4.5\nb,2.5,5.5\n",
        "node,a,b,c\ntime,,,\n08:00,1.5,2.5,-3.5\n09:00,4.5,5.5,6.5\n",
        ",mean,mean\n,temp,temp\nday,mon,tue\nsite,,\nc,-3.5,6.5\na,1.5,4.5\nb,2.5,5.5\n",
        "Site:,north,\nnode,mon,tue\nc,-3.5,6.5\na,1.5,4.5\nb,2.5,5.5\n",
    ],
)
def test_the_header_is_found_below_titles_or_in_a_comment(file, content):
    assert read_signals(file(content), LETTERS).values.tolist() == VALUES


@pytest.mark.parametrize("content", ["1\n0\n0\n", "1,0,0\n", "value\n1\n0\n0\n", "b,0\nc,0\na,1\n"])
def test_one_signal(file, content):
    assert read_signals(file(content), LETTERS).values.tolist() == [[1], [0], [0]]


def test_small_integers_are_not_taken_for_node_numbers(tmp_path):
    values = np.random.default_rng(0).integers(40, size=(40, 3))
    np.savetxt(tmp_path / "x.txt", values, fmt="%d")
    np.testing.assert_array_equal(read_signals(tmp_path / "x.txt", range(40)).values, values)


def test_one_column_with_decimal_commas(file):
    table = read_signals(file("1,5\n2,5\n3,5\n"), LETTERS, decimal=",")
    assert table.values.tolist() == [[1.5], [2.5], [3.5]]


@pytest.mark.parametrize(
    ("labels", "content", "message"),
    [
        (LETTERS, "time,a,b\n0,1,2\n", "missing nodes: 'c'"),
        (LETTERS, "z,a,b,c\n0,1,2,3\n", "extra nodes.*'z'"),
        (LETTERS, "a,b,c,a\n0,1,2,3\n", "repeated nodes: 'a'"),
        (LETTERS, "z,1\na,1\nb,2\nc,3\n", "extra nodes.*'z'"),
        (LETTERS, "node,x\na,1\nb,2\nb,3\n", "missing nodes: 'c'; repeated nodes: 'b'"),
        (LETTERS, "p,q,r\n1,2,3\n4,5,6\n", "missing nodes: 'a', 'b', 'c'"),
        (LETTERS, "p,1\nq,2\nr,3\n", "missing nodes: 'a', 'b', 'c'"),
        (LETTERS, "71,72,73\n1.5,2,3\n", "extra nodes.*'71'"),
        (NUMBERS, "0,1,9\n1.5,2,3\n", "missing nodes: '2'; extra nodes.*'9'"),
        (NUMBERS, "0,1,1\n1.5,2,3\n", "missing nodes: '2'; repeated nodes: '1'"),
        (NUMBERS, "0,1\n1.5,2\n2.5,3\n", "missing nodes: '2'"),
        (NUMBERS, "time,1,2,3\n0,1.5,2,3\n", "from 0, and this file from 1"),
        (NUMBERS, "0.0,5.5\n1.0,6.5\n2.0,7.5\n", "--labelled"),
        (LETTERS, "time,a,b,c\nnoon,1,,3\n", r"line 2 \('noon'\), column 'b' is empty"),
        (LETTERS, "a,b,c\n1,2,3\n1,2\n", "line 3, column 'c' is empty"),
        (LETTERS, "a,b,c\n1,2,3\n,,\n1,#N/A,3\n", "line 4, column 'b' holds '#N/A'"),
        (LETTERS, "a,b,c\n1,2,3\n#N/A,2,3\n4,5,6\n", "line 3, column 'a' holds '#N/A'"),
        (LETTERS, "a,b,c\n1,2,3\n1,2,3,4\n", "line 3 has more cells"),
        (LETTERS, "a,b,c\n1,5,2,5,3,5\n", "line 2 has more cells"),
        (LETTERS, "time,a,b,c\n0,1,2,3\nTotal,1,2,3\n", "line 3.*summary"),
        (LETTERS, "value\n1,5\n2,5\n3,5\n", "one number or two.*--decimal"),
        (LETTERS, "day,a,b,c\nmon,,,\ntue,1,2,3\n", "line 2.*is empty"),
        (LETTERS, "a,b,c\n,-,-\n1,2,3\n", "line 2, column 'a' is empty"),
        (LETTERS, "a,b,c\n1,--,3\n", "line 2, column 'b' holds '--'"),
        (LETTERS, "a,b,c\n1,2,3\n1,9.96921e+36,3\n", "line 3, column 'b'.*fill value"),
        (LETTERS, "a,b,c\n280,281,-999\n", "line 2, column 'c' holds -999, the fill value"),
        (LETTERS, "a,b,c\n", "no data"),
        (LETTERS, "1,2\n3,4\n", "2 rows and 2 columns.*3 nodes"),
        (LETTERS, "node,x,y\na,1,bad\nb,2,3\nc,3,4\n", "line 2.*'bad'"),
    ],
)
def test_faults_are_named(file, labels, content, message):
    with pytest.raises(ValueError, match=message):
        read_signals(file(content), labels)


@pytest.mark.parametrize(
    "content", ["1.5,2,3\n4,5,6\n7,8,9\n", ",0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,9\n"]
)
def test_a_square_table_needs_a_layout(file, content):
    with pytest.raises(ValueError, match="--layout"):
        read_signals(file(content), NUMBERS)
    assert read_signals(file(content), NUMBERS, layout="rows").values[0].tolist() == [1.5, 2, 3]
    assert read_signals(file(content), NUMBERS, layout="columns").values[0].tolist() == [1.5, 4, 7]


def test_options_set_columns_aside_and_match_by_position(file):
    table = read_signals(file("run,a,b,c\n7,1,2,3\n"), LETTERS, keep="run")
    assert table.values.tolist() == [[1], [2], [3]]
    table = read_signals(file("c,b,a\n1,2,3\n"), LETTERS, labelled=False)
    assert table.values.tolist() == [[1], [2], [3]]


@given(
    labels=st.lists(
        st.text('aé涤 ,;"=+@-', min_size=1, max_size=5).map(lambda text: text.strip() + "x"),
        min_size=2,
        max_size=5,
        unique_by=lambda text: text.replace("-", " "),
    ),
    seed=st.integers(0, 99),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    phase=st.sampled_from([0, 1j]),
    in_rows=st.booleans(),
)
def test_written_signals_read_back_exactly_and_hold_no_formula(
    tmp_path_factory, labels, seed, separator, encoding, phase, in_rows
):
    rng = np.random.default_rng(seed)
    path = tmp_path_factory.getbasetemp() / "signals.csv"
    rows = [["", *labels], *([f"=t{step}"] + [0.5] * len(labels) for step in range(3))]
    with open(path, "w", encoding=encoding, newline="") as stream:
        csv.writer(stream, delimiter=separator).writerows(
            zip(*rows, strict=True) if in_rows else rows
        )
    table = read_signals(path, sorted(labels))
    values = rng.normal(size=table.values.shape) + phase * rng.normal(size=table.values.shape)
    write_signals(path, values, like=table)
    np.testing.assert_array_equal(read_signals(path, sorted(labels)).values, values)
    with open(path, encoding=encoding, newline="") as stream:
        written = list(csv.reader(stream, delimiter=separator))
    names = written[0] + [row[0] for row in written]
    assert not any(name.startswith(("=", "+", "-", "@")) for name in names)


def test_arrays_keep_their_shape_type_and_name(tmp_path):
    np.save(tmp_path / "x.npy", np.float32([1, 2, 3]))
    table = read_signals(tmp_path / "x.npy", LETTERS)
    write_signals(tmp_path / "y.npy", 2 * table.values, like=table)
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), np.float32([2, 4, 6]), strict=True)

    savemat(tmp_path / "x.mat", {"temperature": np.transpose(VALUES), "rate": 50})
    table = read_signals(tmp_path / "x.mat", LETTERS)
    assert table.values.tolist() == VALUES
    write_signals(tmp_path / "y.mat", table.values, like=table)
    assert loadmat(tmp_path / "y.mat")["temperature"].T.tolist() == VALUES


def test_a_failed_write_leaves_the_earlier_output(file, tmp_path, monkeypatch):
    table = read_signals(file("a,b,c\n1,2,3\n"), LETTERS)
    earlier = file("earlier", "out.csv")
    with pytest.raises(ValueError, match=r"shape \(3, 1\)"):
        write_signals(earlier, np.ones((3, 2)), like=table)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("evdesign.io._signals._spelled", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_signals(earlier, table.values, like=table)
    assert earlier.read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["input.csv", "out.csv"]


@pytest.mark.parametrize("content", ["#1,gw\n1,2\n", "gw,2\n#1,1\n"])
def test_a_line_that_starts_with_a_node_is_no_comment(file, content):
    assert read_signals(file(content), ["#1", "gw"]).values.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", 9.969209968386869e36), ("f4", 1e20), ("f8", 1e20), ("i2", -32767)]
)
def test_the_fill_value_of_an_array_is_named(tmp_path, dtype, fill):
    np.save(tmp_path / "x.npy", np.array([[280, 281], [282, fill], [283, 284]], dtype))
    with pytest.raises(ValueError, match=r"entry \[1, 1\].*fill value"):
        read_signals(tmp_path / "x.npy", LETTERS)


def test_a_value_among_its_like_is_no_fill_value(file):
    assert read_signals(file("a,b,c\n-999,-500,3\n"), LETTERS).values[0] == -999


def test_masked_values_are_not_written(file, tmp_path):
    table = read_signals(file("a,b,c\n1,2,3\n"), LETTERS)
    with pytest.raises(ValueError, match=r"masked entries, at \[1, 0\]"):
        write_signals(tmp_path / "out.csv", np.ma.masked_equal(table.values, 2), like=table)
