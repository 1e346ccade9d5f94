"""Every public sample grid gives the volume and the faults that its catalogue lists."""

import re

import numpy as np
import pytest

from parmfmfe.element.geometry import face_corners
from parmfmfe.element.validity import classify_cells
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.reading import read_mesh
from tests.support.decks import catalogue, volume
from tests.support.shared import shared_path


@pytest.mark.parametrize("sample", catalogue(), ids=lambda sample: sample.name)
def test_sample_matches_its_catalogue_entry(sample):
    path = shared_path(sample.path)
    mesh = read_mesh(path, faults="sealed" if sample.faulted else "refused")
    flat = re.search(r"(\d+) active cells of zero thickness", sample.notes)

    assert volume(mesh) == pytest.approx(sample.volume, rel=1e-6, abs=0)
    assert mesh.grid_shape == sample.shape
    assert len(np.unique(mesh.origin)) == sample.active - (int(flat[1]) if flat else 0)
    assert not classify_cells(mesh.points[mesh.cells])[0].any()
    assert (mesh.permeability is not None) == ("PERMX" in sample.keywords)
    faces = np.sort(mesh.cells[:, face_corners(3)].reshape(-1, 4), axis=1)
    assert np.unique(faces, axis=0, return_counts=True)[1].max() == 2
    for name in {"MINPV", "PINCH"} & set(sample.keywords):
        assert name in " ".join(mesh.warnings)
    if sample.faulted:
        # Faces that a fault sets against other layers are walls too, though the catalogue does not count them.
        assert len(mesh.walls) >= 2 * int(re.search(r"(\d+) non-matching", sample.notes)[1])
        with pytest.raises(ParmfmfeError, match=r'face [IJ][+-] of cell i=\d+, j=\d+, k=\d+ at .*"sealed"'):
            read_mesh(path, faults="refused")


def test_both_forms_of_spe10_model_1_give_one_mesh():
    blocks, corners = (read_mesh(shared_path(f"data/spe10/model1/SPE10_MODEL1{form}.DATA")) for form in ("", "_CP"))
    np.testing.assert_allclose(blocks.points[blocks.cells], corners.points[corners.cells], atol=1e-9)
    np.testing.assert_allclose(blocks.permeability, corners.permeability, atol=1e-25)
