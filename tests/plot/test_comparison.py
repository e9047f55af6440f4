import numpy as np
import pytest
from matplotlib import pyplot

from mfinv import InputError, simulate
from mfinv.plot import comparison


def test_the_comparison_shows_one_slab_of_both_on_one_scale():
    box = simulate.lognormal((4, 6, 8), (4.0, 6.0, 8.0), rng=0)
    figure = comparison(box.log_density / 2, box, x=0.5, thickness=3)
    truth, estimate = (axes.images[0] for axes in figure.axes[:2])
    pyplot.close(figure)
    np.testing.assert_allclose(truth.get_array(), box.density[[-1, 0, 1]].prod(axis=0) ** (1 / 3))
    np.testing.assert_allclose(estimate.get_array() ** 2, truth.get_array())
    assert estimate.get_clim() == truth.get_clim()
    with pytest.raises(InputError, match=r"use truth\.grid"):
        comparison(np.zeros((2, 2, 2)), box)
