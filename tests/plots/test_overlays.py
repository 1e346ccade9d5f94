"""Faults are drawn where they are, and labels cover nothing."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from parmfmfe.case.model import Unit
from parmfmfe.plots.faults import fault_lines
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.labels import hide_covered, place_labels
from parmfmfe.plots.selection import Selection
from tests.support.cases import LEFT_TO_RIGHT
from tests.support.pictures import solve_into


def test_crowded_labels_are_all_shown_apart():
    axes = Figure().add_subplot(xlim=(0, 1), ylim=(0, 1))
    points = np.array([[0.5, 0.5]] * 4 + [[0.51, 0.5], [1, 1], [0.99, 1], [0, 0]])
    place_labels(axes, [f"PRODUCER_{number}" for number in range(len(points))], points)
    axes.figure.draw_without_rendering()
    boxes = [text.get_bbox_patch().get_window_extent() for text in axes.texts]
    assert len(boxes) == len(points)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(axes.bbox.contains(*box.min) and axes.bbox.contains(*box.max) for box in boxes)

    x, y = axes.transData.inverted().transform(boxes[0].min)
    contour_labels = [axes.text(x, y, "200"), axes.text(0.1, 0.8, "210"), axes.text(0.11, 0.8, "220")]
    hide_covered(axes, contour_labels)
    assert [label.get_visible() for label in contour_labels] == [False, True, False]


def test_a_barrier_is_traced_in_the_views_that_cut_it(tmp_path, monkeypatch):
    monkeypatch.setattr("parmfmfe.plots.views.DOTS_PER_INCH", 40)
    interface = {"wall": {"where": "abs(x - 0.25) < 1e-6", "multiplier": 0.1}}
    case = {
        "mesh": {"cells": [4, 3, 3]},
        "medium": {"permeability": 1},
        "boundary": LEFT_TO_RIGHT,
        "interface": interface,
    }
    solve_into(tmp_path, case)
    fields = Fields(tmp_path / "solution.vtkhdf")
    plan, along, across = (fault_lines(fields, view) for view in Selection().views(fields, None, Unit("m", 1)))
    for lines in (plan, along):
        np.testing.assert_allclose(lines[..., 0], 0.25)
        np.testing.assert_allclose(np.unique(lines[..., 1].round(9)), np.linspace(0, 1, 4), atol=1e-8)
    assert not len(across)
