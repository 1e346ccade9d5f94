"""Case files as people type and save them."""

import tomllib

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.case.lenient_toml import parse_toml
from parmfmfe.errors import ParmfmfeError
from parmfmfe.text import read_text, resolve_path

seeded = settings(derandomize=True, deadline=None, database=None)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
KEYS = st.text("abXY_ \u00e9", min_size=1, max_size=5)
VALUES = st.recursive(
    st.booleans() | st.integers(-(10**9), 10**9) | FLOATS | st.text("a\"'#=,.5 \\\nTRUE\u201c\u00a0", max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@seeded
@given(st.dictionaries(KEYS, VALUES, max_size=4))
def test_mending_one_slip_changes_nothing_else(table):
    text = tomli_w.dumps(table)
    assert parse_toml(f"slip = TRUE\n{text}", "here") == {"slip": True, **tomllib.loads(text)}


@seeded
@given(FLOATS, st.sampled_from("eEdD"))
def test_fortran_exponents(value, letter):
    numeral = f"{value:.17e}".replace("e", letter)
    assert parse_toml(f"a = [{numeral}]", "here") == {"a": [value]}


@pytest.mark.parametrize(
    ("text", "table"),
    [
        ("a = [.5, 2., \u22121]", {"a": [0.5, 2.0, -1]}),
        ("a = \u201c1 cP\u201d", {"a": "1 cP"}),
        ("a\u00a0= False", {"a": False}),
        ("[region.gr\u00e8s]", {"region": {"gr\u00e8s": {}}}),
        (r'file = "data\new\table.txt"', {"file": "data/new/table.txt"}),
        (r'file = "C:\Users\k.txt"', {"file": "C:/Users/k.txt"}),
    ],
)
def test_slips_with_one_meaning_are_mended(text, table):
    assert parse_toml(text, "here") == table


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\na = 100 mD", "line 2.*needs quotes"),
        ("a = 1\na = 2", "line 2.*twice"),
        ("[boundary.left side]", "spaces needs quotes"),
        ("a = [1,", "cut short"),
        ("a = " + "[" * 5000, "too deep"),
        ("a." * 50_000 + "a = 1", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_explained(text, cause):
    with pytest.raises(ParmfmfeError, match=cause):
        parse_toml(text, "here")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = "# gr\u00e8s\norder = 2\n"
    (tmp_path / "a").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_paths_from_another_system(tmp_path):
    wanted = tmp_path / "My data" / "gr\u00e8s.txt"
    wanted.parent.mkdir()
    wanted.touch()
    assert resolve_path("my DATA\\gre\u0300s.txt", tmp_path).samefile(wanted)
