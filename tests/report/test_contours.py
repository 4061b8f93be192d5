"""The contours of a posterior, read back from the figure."""

import numpy as np
import pytest

from hpcpta.model.priors import uniform
from hpcpta.report.canvas import canvas
from hpcpta.report.contours import draw_contours

DRAWS = 20_000


def contours_of(x, y):
    """The vertices of the 95% contour, and those of the 68% one."""
    axes = canvas().subplots()
    draw_contours(axes, x, y)
    outer, inner = axes.collections[1].get_paths()
    return outer.vertices, inner.vertices


def test_they_stay_open_where_the_posterior_is_flat_to_its_bound():
    """An upper limit: flat in y from its bound of -18 up to about -15, and normal in x."""
    rng = np.random.default_rng(1)
    y = -18 + rng.random(DRAWS) * rng.normal(3, 0.3, DRAWS)
    for line in contours_of(rng.normal(4, 0.5, DRAWS), y):
        near_bound = line[(line[:, 1] > -18) & (line[:, 1] < -17.8)]
        assert len(near_bound) and abs(near_bound[:, 0] - 4).min() > 0.4  # Only its two sides come down there.


@pytest.mark.parametrize("is_cut", [False, True])
def test_those_of_a_normal_posterior_are_its_circles_even_where_a_bound_halves_it(is_cut):
    x, y = np.random.default_rng(2).standard_normal((2, DRAWS))
    for line, share in zip(contours_of(x, abs(y) if is_cut else y), (0.95, 0.68), strict=True):
        shown = line[line[:, 1] > 0] if is_cut else line
        np.testing.assert_allclose(np.hypot(*shown.T), np.sqrt(-2 * np.log(1 - share)), rtol=0.08)


def test_the_frame_cuts_them_only_at_a_bound_of_the_prior():
    """Draws that end abruptly in y, at the prior's bound below and well within it above."""
    rng = np.random.default_rng(3)
    x, y = rng.standard_normal(1500), rng.random(1500)
    axes = canvas().subplots()
    draw_contours(axes, x, y, priors=(uniform(-9, 9), uniform(0, 9)))
    outer = axes.collections[1].get_paths()[0].vertices
    assert axes.get_ylim()[0] == 0 and y.max() < outer[:, 1].max() < axes.get_ylim()[1]
    assert axes.get_xlim()[0] < outer[:, 0].min() and outer[:, 0].max() < axes.get_xlim()[1]
