"""Fields in text, as people and programs save it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.case.model import FileValues
from parmfmfe.errors import ParmfmfeError
from tests.support.fields import whole_rows
from tests.support.shared import shared_path

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)
VALUES = st.lists(st.floats(-1e30, 1e30), min_size=12, max_size=12)
TITLES = st.sampled_from(
    ["", "Perm\u00e9abilit\u00e9\n", "Layer 85 in mD (2024 survey)\n\n", "# 4 x 3\n", "Layer 85\n"]
)
# A separator, and a decimal mark that can go with it.
MARKS = st.sampled_from([(",", "."), (", ", "."), *((gap, mark) for gap in (" ", "  ", "\t", ";") for mark in ".,")])
SAVING = st.tuples(st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]), st.sampled_from(["\n", "\r\n", "\n\n"]))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "k.txt"

    def read(text, count, key=None, grid=None, saving=("utf-8", "\n")):
        path.write_bytes(text.replace("\n", saving[1]).encode(saving[0]))
        return whole_rows(FileValues(path, key, 1.0, "here"), count, 0, count, (1, 2, 4), grid).ravel().tolist()

    return read


def spell(values, mark, exponent):
    return [f"{value:.17e}".replace(".", mark).replace("e", exponent) for value in values]


@seeded
@given(VALUES, TITLES, MARKS, st.sampled_from("eED"), st.integers(1, 12), st.booleans(), SAVING)
def test_a_run_of_numbers_in_any_form(read, values, title, marks, exponent, per_line, padded, saving):
    gap, mark = marks
    words = spell(values, mark, exponent)
    padding = gap if padded else ""
    body = "\n".join(gap.join(words[i : i + per_line]) + padding for i in range(0, 12, per_line))
    assert read(title + body, 12, saving=saving) == values


@seeded
@given(VALUES, TITLES, MARKS, st.permutations(range(4)), st.sampled_from(["{}", '"{}"']), SAVING)
def test_a_column_in_any_form(read, values, title, marks, order, quoting, saving):
    gap, mark = marks
    rows = [["cell", "facies", "Kx (mD)", "phi"]]
    rows += [[str(i), "sand", word, f"0{mark}2"] for i, word in enumerate(spell(values, mark, "e"))]
    text = title + "".join(gap.join(quoting.format(row[i]) for i in order) + "\n" for row in rows)
    assert read(text, 12, "kx", saving=saving) == values
    assert read(text, 12, str(order.index(2) + 1), saving=saving) == values


@seeded
@given(st.lists(st.tuples(st.integers(1, 9), st.floats(0, 1e5)), min_size=1, max_size=9), st.sampled_from(" \n"))
def test_keywords_with_repeats(read, runs, gap):
    expected = [value for repeat, value in runs for _ in range(repeat)]
    words = gap.join(f"{repeat}*{value}" if repeat > 1 else str(value) for repeat, value in runs)
    text = f"-- a/b\nNOECHO\nPORO\n{len(expected)}*0.2 /\nPERMX -- mD\n{words}{gap}/\nECHO\n"
    assert read(text, len(expected), "permx") == expected


@pytest.mark.parametrize(
    ("text", "key", "expected"),
    [
        ("1,5\n2\n3,25\n", None, [1.5, 2, 3.25]),
        ("k\n1,5\n2,5\n3,25\n", "k", [1.5, 2.5, 3.25]),
        ("k, mD\n1,5\n2,5\n3,25\n", None, [1.5, 2.5, 3.25]),
        ("id,k\n1,5\n2,7\n3,25\n", "k", [5, 7, 25]),
        ("Layer 85\n1 5 7", None, [1, 5, 7]),
        ("1,5,7", None, [1, 5, 7]),
        ('k\n"1,5"\n"2,5"\n"3,25"\n', None, [1.5, 2.5, 3.25]),
        ('"1,234.5"\n2.5\n"3,000"\n', None, [1234.5, 2.5, 3000]),
        ("a;k\n1;1.234,5\n2;2,5\n3;3\n", "k", [1234.5, 2.5, 3]),
        ("a;k\n1;1 234,5\n2;2,5\n3;3\n", "k", [1234.5, 2.5, 3]),
        ("0.1-100 \u22122 3 # last\n", None, [1e-101, -2, 3]),
        ("# a k\n1 5\n2 7\n3 9\n", "k", [5, 7, 9]),
        ("a,k\n(m),(mD)\n1,5.0\n2,7\n3,9\n,\n", "k", [5, 7, 9]),
        ("a,k\nm,mD\n1,5.0\n2,7\n3,9\n", "k", [5, 7, 9]),
        ("Layer,85\nid,k\n1,5.0\n2,7\n3,9\n", "k", [5, 7, 9]),
        (",k\n0,5.0\n1,7\n2,9\n", None, [5, 7, 9]),
        ("k,remark\n5,\n7,a; b\n9,Well #3\n", None, [5, 7, 9]),
        ('k,remark\n5,"a\nb"\n7,c\n9,d\n', "k", [5, 7, 9]),
        ("kx,ky\n1,5\n2,7\n3,9\n", None, [1, 5, 2, 7, 3, 9]),
        ("4 5\n6 7\n8 9\n", None, [4, 5, 6, 7, 8, 9]),
        ("1 2 3 4\n5 6 7 8\n9\n", "block 2", [4, 5, 6]),
        ("Realisation\n2\nphi\nk\n0.1 5\n0.2 7\n0.3 9\n", "k", [5, 7, 9]),
        ("2*5 7", None, [5, 5, 7]),
        ("unit=mD\nNOECHO\nPermx 1'000.5, 2*0.1-100 /\nECHO/\n", None, [1000.5, 1e-101, 1e-101]),
        ("PERMX\n5 7 9 / in mD\n", None, [5, 7, 9]),
    ],
)
def test_other_forms(read, text, key, expected):
    assert read(text, 3, key) == expected


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [
        ("", None, "empty"),
        ("k\n", None, "no row of numbers"),
        ("1\n2\n", None, "2 values, but the mesh has 3 cells"),
        ("1\n2\n3\n4\n5\n6\n", None, '6 values.*"block 1"'),
        ("1\nNaN\n3\n", None, 'line 2: "NaN"'),
        ("nan\n1\n2\n3\n", None, 'line 1: "nan"'),
        ("1\n#N/A\n3\n", None, "line 2"),
        ("1\n2\n1e999\n", None, "line 3"),
        ("1\n1_0\n3\n", None, "line 2"),
        ("1\n2 %\n3\n", None, "line 2"),
        ("1,234\n2,500\n3\n", None, "line 1.*ambiguous"),
        ("a;k\n1;1.5\n2;2,5\n3;3\n", "k", "one decimal mark"),
        ("a,k,b\n1,,1\n2,2,2\n3,3,3\n", "k", "line 2: a value is missing"),
        ("a,k\n1,n/a\n2,2.0\n3,3\n", "k", "line 2"),
        ("a,k\n1,1.5\n2,2,5\n3,3\n", "k", "line 3: the row has 3"),
        ("a k\n1 1\n2\n3 3\n", "k", "line 3"),
        ("id,k\n1,5\n2,7\n3,9\n", None, 'key = "k"'),
        ("1 5\n2 7\n3 9\n", None, "key = 2"),
        ("id,k\n1,5 mD\n2,7 mD\n3,9 mD\n", None, "Choose one"),
        ("5 mD\n7 mD\n9 mD\n", None, "Choose one"),
        ("k,k\n1,5\n2,7\n3,9\n", "k", "2 columns"),
        ("PERMX\n2*5 7\n", None, "cut short"),
        ("PERMX\n8000000000*5 /\n", None, "8000000000 values"),
        ("PERMX\n9000000000*5 /\n", None, "9000000000 values"),
        ("PERMX\n5\n2* /\n", None, "line 3"),
        ("PERMX\n3*5 /\nMULTIPLY\n'PERMX' 2 /\n/\n", "PERMX", "MULTIPLY is not applied"),
    ],
)
def test_mistakes_are_explained(read, text, key, cause):
    with pytest.raises(ParmfmfeError, match=f"^here: .*k.txt.*{cause}"):
        read(text, 3, key)


def test_rows_of_a_grid_run_along_x(read):
    assert read("1 2 3\n4 5 6\n", 6, grid=(3, 2)) == [1, 2, 3, 4, 5, 6]
    with pytest.raises(ParmfmfeError, match="transposed"):
        read("1 4\n2 5\n3 6\n", 6, grid=(3, 2))


def test_spe10_model1_keywords():
    path = shared_path("data/spe10/model1/PERM_SPE10MODEL1.INC")
    words = path.read_text().split("\nPERMZ")[1].split("/")[0].split()
    rows = whole_rows(FileValues(path, "PERMZ", 1.0, "here"), 2000, 0, 2000)
    np.testing.assert_array_equal(rows[:, 0], np.array(words, float))
