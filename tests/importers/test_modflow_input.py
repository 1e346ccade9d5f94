"""What a simulation's files may hold, and the messages for what they may not."""

import shutil
import sys

import numpy as np
import pytest

from parmfmfe.case.load import load_case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow import read_model
from parmfmfe.importers.modflow.plan import polygonal_plan
from tests.support.modflow import TWO_POINT, run, written
from tests.support.modflow_models import ANSWERS


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return written(
        "time_series", tmp_path_factory.mktemp("original"), hfb={"stress_period_data": [((0, 0, 0), (0, 0, 1), 1e30)]}
    )


@pytest.fixture
def edited(original, tmp_path):
    """Return a function that replaces text in a file of a copy of the simulation, and returns its name file."""
    folder = shutil.copytree(original.parent, tmp_path / "model")

    def edit(name, old, new):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))
        return folder / "mfsim.nam"

    return edit


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        *(
            ("site.nam", "  IC6", f"  {kind}6 site.x\n  IC6", rf"site.nam, line \d+: the model uses {kind},")
            for kind in ("SFR", "LAK", "MAW", "UZF", "DISU", "GNC", "MVR", "BUY", "CSUB")
        ),
        ("site.npf", "END options", "TVK6 FILEIN k.tvk\nEND options", r"site.npf, line 3: the option TVK6 of NPF"),
        ("site.wel", "END options", "MOVER\nEND options", "the option MOVER of WEL"),
        ("site.sto", "END options", "SOMETHING_NEW\nEND options", "the option SOMETHING_NEW of STO"),
        ("sim.tdis", "END options", "ATS6 FILEIN a.ats\nEND options", "the option ATS6 of TDIS"),
        ("mfsim.nam", "END models", "gwf6 other.nam other\nEND models", "has 2 flow models"),
        ("site.nam", "site.ic", "lost.ic", r"site.nam, line \d+: there is no file .*lost.ic"),
        ("site.nam", "  NPF6", "# NPF6", "has no NPF package"),
        ("site.npf", "END griddata", "", "site.npf: a block has no END"),
        ("site.ic", "28.00000000", "high", r"site.*: FloPy cannot read"),
        ("site.sto", "CONSTANT       0.02000000", "CONSTANT -1", r"site.sto: in cell \(1, 1, 1\), SY is negative"),
        ("site.dis", "32.00000000", "21.0", r"site.dis: in cell \(1, \d, \d\), the top is not above the bottom"),
        ("site.wel", "2 3 5 steps", "2 3 9 steps", r"site.wel, period 1: cell \(2, 3, 9\) is outside the grid"),
        ("site.wel", "steps", "stops", '"stops" is neither a number nor a time series'),
        (
            "heads.ts",
            "41.00000000",
            "40.0",
            'heads.ts: the series "line" runs from time 0 to 40, but is used from 31 to 41',
        ),
        ("site.hfb", "1 1 1  1 1 2", "1 1 1  1 1 3", r"cell \(1, 1, 1\) and cell \(1, 1, 3\) are not neighbours"),
        ("site.chd", "END period", "1 3 1 27.0\nEND period", r"in cell \(1, 3, 1\), the head is given twice"),
        ("sim.tdis", "NPER  3", "NPER  4", "NPER is 4, but PERIODDATA has 3"),
    ],
)
def test_refused_by_name_and_place(edited, name, old, new, message):
    with pytest.raises(ParmfmfeError, match=message):
        read_model(load_case(edited(name, old, new)))


def test_text_that_flopy_cannot_decode_is_found(edited):
    path = edited("site.ic", "BEGIN options", "# Rhine\nBEGIN options")
    path.with_name("site.ic").write_bytes(path.with_name("site.ic").read_bytes().replace(b"Rhine", b"Rh\xf4ne"))
    with pytest.raises(ParmfmfeError, match=r"site.ic, line 2: FloPy reads only UTF-8"):
        read_model(load_case(path))


def test_only_the_simulations_name_file_is_a_model(original):
    with pytest.raises(ParmfmfeError, match=r"not the name file of a MODFLOW 6 simulation"):
        read_model(load_case(original.with_name("site.nam")))


def test_a_missing_flopy_names_the_extra(original, monkeypatch):
    monkeypatch.setitem(sys.modules, "flopy", None)
    with pytest.raises(ParmfmfeError, match=r"parmfmfe\[modflow\]"):
        read_model(load_case(original))


def test_the_steps_are_the_simulations_own(original):
    with pytest.raises(ParmfmfeError, match="has its own steps"):
        load_case({"model": original, "time": {"steps": 3}})


def test_windows_text_comments_and_a_transport_model_change_nothing(edited, tmp_path):
    edited("mfsim.nam", "END models", "  gwt6 salt.nam salt ! no packages\nEND models").with_name(
        "salt.nam"
    ).write_text("BEGIN packages\nEND packages\n")
    edited("site.nam", "site.ic", "'.\\site.ic'")
    path = edited("site.npf", "END options", "  # TVK6\n  save_flows\nend OPTIONS")
    for file in path.parent.iterdir():
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    outcome, heads = run(path, tmp_path / "out", TWO_POINT)
    with np.load(ANSWERS) as answers:
        np.testing.assert_allclose(heads, answers["time_series/heads"], atol=1e-6)
    assert "The GWT model salt does not change the flow, and is left out." in outcome.summary["notes"]


@pytest.mark.parametrize("seed", range(20))
def test_a_polygon_is_split_into_convex_quadrilaterals_of_its_area(seed):
    random = np.random.default_rng(seed)
    count = random.integers(5, 12)
    turns = -2 * np.pi * (np.arange(count) + random.uniform(0, 0.8, count)) / count
    points = random.uniform(0.3, 1, count)[:, None] * np.stack([np.cos(turns), np.sin(turns)], axis=1)
    plan = polygonal_plan(points, [list(range(count))], np.zeros((1, 2)), "grid")
    rings = plan.points[plan.quadrilaterals[:, [0, 1, 3, 2]]] @ [1, 1j]
    sides = np.roll(rings, -1, axis=1) - rings
    assert ((sides.conj() * np.roll(sides, -1, axis=1)).imag > 0).all()
    outline = points @ [1, 1j]
    area = (outline.conj() * np.roll(outline, 1)).imag.sum() / 2
    assert [(rings.conj() * sides).imag.sum() / 2, plan.areas[0]] == pytest.approx([area, area])
