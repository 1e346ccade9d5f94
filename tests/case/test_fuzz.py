"""Damaged input is read or refused with a message, and never ends in a traceback."""

import random
import re

import h5py
import numpy as np
import pytest

from parmfmfe.case.load import case_as_toml, load_case
from parmfmfe.case.model import FileValues
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import derivative, evaluate
from parmfmfe.formulas.parser import parse_formula
from parmfmfe.formulas.units import RATE, unit_scale
from tests.support.fields import whole_rows
from tests.support.full_case import FULL_CASE

TRIALS = 400
SCRAPS = [
    *"\n\t ,;.*/\\\"'#%()[]{}=<^-+0xeD\0\x0c\x1c\u00e9\u00b2\u2212\u2028\u0663",
    *["nan", "inf", "1e999", "1e-320", "9" * 30, "true", "[]", "{}", "--", "PERMX", "1,000", "1979-05-27", "min("],
]
TEXTS = [
    ("k\n1.5\n2\n3e-1\n4\n", None),
    ("1,5 2,5\n3,5 4\n", None),
    ('title\nid,"rock type",k (mD)\n1,"a, b",5.5\n2,c,6\n3,d,7\n4,e,8\n', "k"),
    ("kx;ky\n1,5;2\n3;4\n5;6\n7;8\n", None),
    ("title\n1\nk\n1\n2\n3\n4\n", "1"),
    ("-- rock\nPORO\n4*0.2 /\nPERMX\n3*1.5 2 /\n", "PERMX"),
]


def damage(text, chance):
    pieces = re.findall(r"\w+|.", text, re.DOTALL)
    for _ in range(chance.randint(1, 3)):
        at = chance.randint(0, len(pieces))
        pieces[at : at + chance.choice([0, 1, 1, 3, 1000])] = chance.choices(SCRAPS + pieces, k=chance.randint(0, 2))
    return "".join(pieces)


def damage_bytes(data, chance):
    damaged = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        damaged[chance.randrange(len(data))] = chance.randrange(256)
    return damaged


def fuzz(sample, attempt, mutate=damage):
    """Try the sample, which must pass, and damaged copies, of which some must be refused."""
    attempt(sample)
    chance, refused = random.Random(0), 0
    for _ in range(TRIALS):
        try:
            attempt(mutate(sample, chance))
        except ParmfmfeError:
            refused += 1
    assert refused > 0


def read_field(path, data, key=None):
    path.write_bytes(data)
    rows = whole_rows(FileValues(path, key, 1.0, "here"), 4, 0, 4, (1, 2, 4), (2, 2))
    assert len(rows) == 4 and np.isfinite(rows).all()


def test_formulas():
    def attempt(text):
        expression = parse_formula(text, "here")
        evaluate([expression, derivative(expression, "x")], dict.fromkeys("xyzt", np.linspace(-1, 1, 3)))

    fuzz("where(0 < x <= 1 and not y == 2, max(x, 2)^-3 % 2, -sqrt(x)/exp(2*t)**0.5)", attempt)


def test_units():
    fuzz("ft^2*m/(day)", lambda text: unit_scale(text, RATE, "here"))


def test_case_files(tmp_path):
    def attempt(text):
        (tmp_path / "a.toml").write_text(text, encoding="utf-8")
        case_as_toml(load_case(tmp_path / "a.toml"))

    (tmp_path / "k.txt").touch()
    fuzz(FULL_CASE, attempt)


def test_overrides():
    fuzz(
        'region."a b"={where="x>1", permeability=[[2,1],[1,"2"]]}',
        lambda text: load_case({}, ["mesh.cells=[2,2]", text]),
    )


@pytest.mark.parametrize(("sample", "key"), TEXTS)
def test_text_fields(tmp_path, sample, key):
    fuzz(sample, lambda text: read_field(tmp_path / "k.txt", text.encode(), key))


@pytest.mark.parametrize("name", ["k.npy", "k.npz", "k.h5"])
@pytest.mark.filterwarnings("ignore")  # NumPy remarks on some damaged headers
def test_binary_fields(tmp_path, name):
    np.save(tmp_path / "k.npy", np.ones(4))
    np.savez_compressed(tmp_path / "k.npz", k=np.ones(4))
    with h5py.File(tmp_path / "k.h5", "w") as store:
        store["k"] = np.ones(4)
    fuzz((tmp_path / name).read_bytes(), lambda data: read_field(tmp_path / name, data), damage_bytes)
