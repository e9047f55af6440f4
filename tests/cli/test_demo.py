import re

import numpy as np
import pytest
from matplotlib import pyplot

from mfinv import InputError, simulate
from mfinv.cli import _demo, main
from mfinv.plot._comparison import comparison


def test_the_demo_recovers_the_truth_and_draws_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_demo, "_SHAPE", (20, 32, 48))
    monkeypatch.setattr(_demo, "_SIZE", (3.75, 6.0, 9.0))
    assert main(["demo", "--sightlines", "100"]) == 0
    printed = capsys.readouterr().out
    assert float(re.search(r"\n +0 +(\S+)", printed)[1]) > 0.85
    assert str(tmp_path / "mfinv-demo.png") in printed
    assert pyplot.imread("mfinv-demo.png").std() > 0.1


@pytest.mark.parametrize("options", [["-o", "absent/a.png"], ["--snr", "0"], ["--sightlines", "0"]])
def test_bad_options_are_refused_before_any_work(options, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *options]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)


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
