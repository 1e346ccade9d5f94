"""Every public sample mesh gives the volume, names and counts that its catalogue lists."""

import re

import numpy as np
import pytest

from parmfmfe.element.geometry import cell_volumes
from parmfmfe.mesh.reading import read_mesh
from tests.support.shared import SHARED, shared_path

CHILDREN = {"triangle": 3, "quad": 4, "tetra": 4, "wedge": 6, "hexahedron": 8}


def catalogue():
    path = SHARED / "data/README.md"
    folder = None
    for line in path.read_text().splitlines() if path.exists() else []:
        if line.startswith("#"):
            folder = line.split()[1] if line.startswith("### meshes/") else None
        elif folder and line.startswith("| `"):
            name, _, *columns = (column.strip(" `") for column in line.split("|")[1:7])
            yield pytest.param(folder + name, *columns, id=name)


def groups_in(text):
    separator = ", " if " = " in text else "; "
    entries = [] if text == "none" else text.split(" = ")[-1].split(separator)
    return {
        name: int(count) for name, count in (re.fullmatch(r"#?(.*) \((\d+)\)", entry).groups() for entry in entries)
    }


@pytest.mark.parametrize(("name", "cells", "boundaries", "regions", "volume"), list(catalogue()))
def test_sample_matches_its_catalogue_entry(name, cells, boundaries, regions, volume, capfd):
    mesh = read_mesh(shared_path(f"data/{name}"))
    counts = {shape: int(count) for count, shape in re.findall(r"(\d+) ([a-z]+)", cells)}
    split = not set(counts) <= {"quad", "hexahedron"}

    assert np.abs(cell_volumes(mesh.points[mesh.cells])).sum() == pytest.approx(
        float(volume.split()[0]), rel=1e-9, abs=0
    )
    assert mesh.origin_count == sum(counts.values())
    assert len(mesh.cells) == sum(count * (CHILDREN[shape] if split else 1) for shape, count in counts.items())
    assert {key: len(np.unique(mesh.origin[rows])) for key, rows in mesh.regions.items()} == groups_in(regions)
    pieces = (3 if "tetra" in counts else 2) if split else 1
    if boundaries == "none" or boundaries.endswith(")"):
        assert {key: len(faces) / pieces for key, faces in mesh.boundaries.items()} == groups_in(boundaries)
    else:  # The catalogue gives no counts for groups that overlap.
        assert set(mesh.boundaries) == set(boundaries.split("; "))
    assert any("split" in note for note in mesh.notes) == split
    assert any("second-order" in note for note in mesh.notes) == cells[-1].isdigit()
    assert [warning for warning in mesh.warnings if "$Periodic" not in warning] == []
    assert capfd.readouterr() == ("", "")
