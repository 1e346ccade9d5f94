"""However a deck is spelled, it reads the same; however it is damaged, it is read or refused cleanly."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.element.validity import classify_cells
from parmfmfe.errors import ParmfmfeError
from tests.support.decks import BLOCKS, corner_depths, corner_point, keyword, read_deck, section, volume

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

GAPS = [" ", "\t", ", ", "\n", "\n\n  ", " -- 5 / it's é\n", "--*\n"]
EDITED = "PERMX\n6*1 /\nCOPY\nPERMX PERMZ 1 2 4* /\nPERMX PERMZ 3 3 4* /\n/\nNTG\n6*0.5 /\nPORO\n6*0.2 /\n"
SOUND = [
    "RUNSPEC\nFIELD\nGRID\nMAPAXES\n0 1 0 0 1 0 /\n" + BLOCKS + "ACTNUM\n6*1 6*0 /\nBOX\n1 3 1 2 1 1 /\n" + EDITED,
    BLOCKS.replace("6*1000", "1000 1002 1004 1001 1003 1030") + "EQUALS\n'PERMX' 5 /\nDZ 0 2 2 1 1 1 1 /\n/\n",
    section([0, 1, 2, 3], [[0, 0, 0, 0], [1, 0, 0, 1], [2, 2, 2, 2]]) + EDITED + "SATNUM\n3*1 3*2 /\n",
]
DAMAGE = ["", "/", "*", "'", "--", "0", "-1", "1e308", "1e-308", "1e25", "nan", "3*", "0*1", "99999999999*", "\0", "\n"]
DAMAGE += [f"\n{name}\n" for name in ("INCLUDE", "BOX", "ADD", "DEPTHZ", "ZCORN", "SKIP", "PATHS", "TITLE", "PROPS")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("decks")


@st.composite
def spelled_values(draw, count):
    values, text = [], ""
    while len(values) < count:
        value = draw(st.floats(0, 1e6, allow_subnormal=False))
        repeat = draw(st.integers(1, count - len(values)))
        word = draw(st.sampled_from([repr(value), f"{value:+.17E}", f"{value:.17e}".replace("e", "D")]))
        text += (f"{repeat}*{word}" if repeat > 1 else word) + draw(st.sampled_from(GAPS))
        values += repeat * [value]
    return values, text


@seeded
@given(
    spelled_values(12),
    st.sampled_from([str.upper, str.lower, str.title]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_spelling_gives_the_same_values(folder, spelled, case, line_end, encoding):
    values, text = spelled
    mesh = read_deck(folder, case(f"{BLOCKS}PERMX\n{text}/").replace("\n", line_end).encode(encoding))
    assert mesh.cell_data["PERMX"].tolist() == values


def ranges(size):
    return st.tuples(st.integers(1, size), st.integers(1, size)).map(sorted)


@seeded
@given(
    st.lists(
        st.tuples(st.sampled_from(["EQUALS", "ADD", "MULTIPLY"]), st.integers(0, 9), *map(ranges, (3, 2, 2))),
        max_size=6,
    ),
    st.booleans(),
)
def test_edits_match_a_loop_over_cells(folder, edits, with_box):
    expected = list(range(12))
    text = BLOCKS + keyword("PERMX", expected)
    for name, value, *box in edits:
        limits = " ".join(map(str, np.ravel(box)))
        in_record = f"{name}\nPERMX {value} {limits} /\n/\n"
        text += f"BOX\n{limits} /\n{name}\nPERMX {value} /\n/\nENDBOX\n" if with_box else in_record
        for cell, old in enumerate(expected):
            place = (cell % 3 + 1, cell // 3 % 2 + 1, cell // 6 + 1)
            if all(low <= index <= high for index, (low, high) in zip(place, box, strict=True)):
                expected[cell] = {"EQUALS": value, "ADD": old + value, "MULTIPLY": old * value}[name]
    assert read_deck(folder, text).cell_data["PERMX"].tolist() == expected


@seeded
@given(st.integers(0, 2**32))
def test_any_pinched_and_faulted_grid_keeps_its_volume(folder, seed):
    random = np.random.default_rng(seed)
    thickness = random.choice([0, 0, 0, 1, 2.5], size=(4, 4, 5))
    thickness[0, 0, 0] = 1
    depths = corner_depths(1000 + np.concatenate([random.random((1, 4, 5)), thickness]).cumsum(axis=0))
    depths += random.choice([0, 0, 0, 0.7, 2.5], size=(3, 4)).repeat(2, 0).repeat(2, 1)
    active = random.random((4, 3, 4)) < 0.8
    active[0, 0, 0] = True
    text = corner_point(np.arange(5), np.arange(4)[:, None], depths) + keyword("ACTNUM", active.astype(int))
    mesh = read_deck(folder, text, faults="sealed")
    heights = (depths[1::2] - depths[::2]).reshape(4, 3, 2, 4, 2).mean(axis=(2, 4))
    assert volume(mesh) == pytest.approx(heights[active].sum(), rel=1e-4)
    assert set(mesh.origin) == set(np.flatnonzero(active & (heights > 0)))
    assert not classify_cells(mesh.points[mesh.cells])[0].any()


@settings(seeded, max_examples=400)
@given(st.sampled_from(SOUND), st.data())
def test_a_damaged_deck_is_read_or_refused(folder, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        end = start + data.draw(st.sampled_from([0, 1, 3, 10, len(text)]))
        text = text[:start] + data.draw(st.sampled_from(DAMAGE)) + text[end:]
    with contextlib.suppress(ParmfmfeError):
        mesh = read_deck(folder, text, faults="sealed")
        assert 0 < volume(mesh) < np.inf
        assert mesh.permeability is None or np.isfinite(mesh.permeability).all()


@pytest.mark.parametrize("text", SOUND, ids=["boxes", "blocks", "corners"])
def test_the_decks_to_be_damaged_are_sound(folder, text):
    assert read_deck(folder, text, faults="sealed").permeability is not None
