"""The overlap of two faces in a chart, against counting points."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from parmfmfe.element.geometry import corner_points
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.clipping import area_ratios, face_coordinates, on_faces, overlap_areas, spans_within


def random_faces(seed):
    """Return two convex quadrilaterals near each other, turned or mirrored at random."""
    random = np.random.default_rng(seed)
    turns = np.linalg.qr(random.normal(size=(2, 2, 2)))[0] * random.choice([-1, 1], (2, 1, 2))
    faces = (corner_points(2) - 0.5 + random.uniform(-0.2, 0.2, (2, 4, 2))) @ turns + random.uniform(
        -0.5, 0.5, (2, 1, 2)
    )
    return faces[:1], faces[1:]


def is_within(chart, points):
    return np.abs(on_faces(chart, face_coordinates(chart, points)) - points).max(axis=2)[0] < 1e-9


@given(st.integers(0), st.sampled_from([(1, 0), (1e-6, 0), (1, 6e6)]))
def test_the_area_is_that_of_the_points_in_both(seed, placement):
    first, second = random_faces(seed)
    samples = lattice((np.arange(100) + 0.5) / 100, 2)
    counted = (area_ratios(first, samples) * is_within(second, on_faces(first, samples))).mean()
    scale, offset = placement
    area = overlap_areas(first * scale + offset, second * scale + offset)[0] / scale**2
    assert abs(area - counted) < 3e-3


@given(st.integers(0))
def test_a_segment_s_span_holds_its_points_in_the_face(seed):
    first, second = random_faces(seed)
    shares, ends = np.linspace(0.001, 0.999, 200), first[:, [0, 3]]
    low, high = spans_within(second, ends)
    assert np.array_equal((low < shares) & (shares < high), is_within(second, on_faces(ends, shares[:, None])))


def test_faces_that_only_touch_have_no_overlap():
    face = np.array([[[0, 2000.1], [1, 2000.7], [0, 2000.3], [1, 2000.7 + 1e-5]]])
    below = np.concatenate([face[:, 2:], face[:, 2:] + [0, 3]], axis=1)
    assert overlap_areas(face, below) == 0
    np.testing.assert_allclose(overlap_areas(face, face), (0.2 + 1e-5) / 2)
