import codecs

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctlearn.errors import InputError
from ctlearn.io.tables import parse_table, read_rows, read_table
from ctlearn.io.text import read_text
from ctlearn.io.yaml_files import read_yaml

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "saved.txt"

    def save(text, encoding="utf-8"):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(saved, encoding, end):
    assert read_text(saved(f"Müller 5°{end}b{end}", encoding)) == "Müller 5°\nb\n"


@given(
    values=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=1, max_size=6),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from(["", "Tube 3, filter; 80 kV\n", "# a comment\n", "Exported 2024-01-02\n\n"]),
    header=st.booleans(),
    gap=st.sampled_from(["\n", "\r\n", "\n\n", "\n;;\n"]),
    encoding=st.sampled_from(ENCODINGS),
)
def test_a_table_is_the_same_however_it_was_saved(saved, values, style, title, header, gap, encoding):
    delimiter, mark = style
    lines = [delimiter.join(f"{v:.16e}".replace(".", mark) for v in row) for row in values]
    table = read_table(saved(title + gap.join([f"keV{delimiter}weight"] * header + lines), encoding))
    assert table.values.tolist() == [list(row) for row in values]
    assert not header or table.names == ["keV", "weight"]


@pytest.mark.parametrize(
    ("text", "single", "expected"),
    [
        ("0\n0,5\n1\n1,5", False, [[0], [0.5], [1], [1.5]]),
        ("0,00\n2,05", False, [[0], [2.05]]),
        ("0,0\n2,5\n5,0", True, [[0], [2.5], [5]]),
        ("20,100\n21,150", False, [[20, 100], [21, 150]]),
        ("view,angle\n0,0\n1,2\n2,4", True, [[0, 0], [1, 2], [2, 4]]),
        ("keV,weight\n20,05\n21,10", False, [[20, 5], [21, 10]]),
        ("\n".join(f"{k},{2 * k}" for k in range(12)), True, [[k, 2 * k] for k in range(12)]),
        ('"0,5"\n"1,25"', False, [[0.5], [1.25]]),
        ("20,5;1.234,5\n21;1.000", False, [[20.5, 1234.5], [21, 1000]]),
        ('20.5,"1,234"\n21,7', False, [[20.5, 1234], [21, 7]]),
        (",a,b,\n,1,2,\n,3,4,", False, [[1, 2], [3, 4]]),
        ("sep=;\n-1,5°;2", False, [[-1.5, 2]]),
        ("0, 1.5, 3", True, [[0, 1.5, 3]]),
        ("file,angle,note\nv_1.tif,0.5,ok\nv_2.tif,１.５", False, [[0.5], [1.5]]),
        ("keV,80,120\n20,1,2\n21,3,4", False, [[20, 1, 2], [21, 3, 4]]),
        ("Scan 3\n20 1\n21 3", False, [[20, 1], [21, 3]]),
        ("0,10,20", True, [[0, 10, 20]]),
    ],
)
def test_commas(text, single, expected):
    assert parse_table(text, single=single).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row"),
        ("1\n2\nthree\n", "Line 3 holds 'three'"),
        ("1;2\n\n3;4;5\n6;7", "Line 3 has 3 numbers"),
        ("1;2,5\n3;4.5", "Line 2 .* decimal comma"),
        ("1\t1,234\n2\t5,678", "decimals or thousands"),
        ("a;b\n0;(45)\n1;2\n2;3", "Line 2 holds"),
        ("a;b\n0;about 4\n1;2\n2;3", "Line 2 holds"),
        ("a;b\n0;\n1;2\n2;3", "Line 2 has 1 numbers"),
        ("angle\nabout 0\n15\n30", "Line 2"),
        ("4O,5\n60,2.5\n80,1.5", "Line 1 holds '4O'"),
        ("forty;5\n60;2\n80;1", "Line 1 holds 'forty'"),
        ("40\n60 2\n80 1", "Line 1 has 1 numbers"),
        ("0,0\n1,2\n2,4", "one number or two"),
        ("#DIV/0!\n1\n2", "Line 1 holds"),
        ("1\nnan", "Line 2"),
        ("1\n1e999", "not a finite number"),
        (b"PK\x03\x04\x14\x00", "not a text file"),
        (codecs.BOM_UTF16_LE + b"1\x002", "damaged"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(saved, text, message):
    with pytest.raises(InputError, match=message):
        parse_table(read_text(saved(text)), single=True)


def test_rows_keep_text_as_text(saved):
    text = 'Split, second try\r\npatient;split\r\n\r\n 007 ;train;\r\n"a;b";test\r\nvan Dijk, A;val\r\n'
    rows = [["patient", "split"], ["007", "train"], ["a;b", "test"], ["van Dijk, A", "val"]]
    assert read_rows(saved(text, "utf-16"))[1:] == rows
    assert read_rows(saved("L 067\n\nL096\n")) == [["L 067"], ["L096"]]


def test_yaml_means_what_people_mean(saved):
    text = "# My scanner\n\nphotons: 1e5\r\nsize: 0.25\nids: [007, NO, 2024-01-02, 12]\n"
    text += "grid:\n\tshape: [4,4]\nx:\n"
    assert read_yaml(saved(text, "utf-16")) == {
        "photons": 100000,
        "size": 0.25,
        "ids": ["007", "NO", "2024-01-02", 12],
        "grid": {"shape": [4, 4]},
        "x": None,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "Line 2 gives a a second time"),
        ("a: [1\nb: 2", "Line 2.* is not YAML"),
        ("a:1", "space after the colon"),
        ("offset 12\na: 1", "Line 2, or the one before, is not YAML"),
        ("", "no named options"),
        ("a: !!python/object/apply:os.getcwd []", "Line 1.* is not YAML"),
        ("a: !!int x", "not YAML"),
    ],
)
def test_bad_yaml_is_refused_with_its_cause(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_yaml(saved(text))


@given(st.binary(max_size=40) | st.text('0123456789,.;:e-"\n\t []{}#&*a', max_size=40))
def test_any_bytes_give_a_result_or_one_line(saved, data):
    for read in (read_rows, read_yaml, lambda path: np.isfinite(read_table(path).values).all() or 1 / 0):
        try:
            read(saved(data))
        except InputError as error:
            assert "\n" not in str(error)  # noqa: PT017


LEVELS = "".join(f", &a{k} [{', '.join([f'*a{k - 1}'] * 10)}]" for k in range(1, 10))
BOMBS = {
    "aliases": f"a: [&a0 [1,1,1,1,1,1,1,1,1,1]{LEVELS}]",
    "circle": "a: &a [*a]",
    "depth": "a: " + "[" * 100 + "]" * 100,
    "long value": "a: !!int " + "1:" * 100_000 + "1",
    "repeated text": f"a: &a {'x' * 4000}\nb: [{'*a,' * 5000}]",
    "size": "a: 1\n" + " " * (5 << 20),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_yaml_bomb_is_refused_before_it_is_built(saved, name):
    with pytest.raises(InputError, match="Check that it is the right file"):
        read_yaml(saved(BOMBS[name]))
    assert read_yaml(saved("a: &a [1, 2]\nb: [*a, *a]")) == {"a": [1, 2], "b": [[1, 2], [1, 2]]}
