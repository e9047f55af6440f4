import numpy as np
import pytest
from astropy import units
from astropy.cosmology.units import littleh

import mfinv
from mfinv import Gaussian, Grid, Linear, LowResolution, SeparablePrior, Survey, invert

XY, Z, VALUES = np.array([[0.0, 0], [1, 0]]), np.arange(3.0), np.arange(6.0).reshape(2, 3)
SURVEY = Survey.from_arrays(XY, Z, VALUES, 1.0, "delta")
PRIOR = SeparablePrior(1.0, Gaussian(1.0), Gaussian(1.0))
HUGE = np.arange(1e5)


def test_pixels_are_masked_and_sorted():
    values = [[1, np.nan, 3], [np.nan], [4, 5, 6], []]
    sigma = [[0.1, -1, 0.3], 1, [np.inf, 0.5, np.nan], []]
    survey = Survey.from_arrays(
        np.arange(8).reshape(4, 2), [[9, 8, 7], [1], [1, 2, 3], []], values, sigma
    )
    assert (survey.n_sightlines, survey.n_pixels) == (2, 3)
    np.testing.assert_array_equal(survey.points, [[0, 1, 7], [0, 1, 9], [4, 5, 2]])
    np.testing.assert_array_equal([survey.values, survey.sigma], [[3, 1, 5], [0.3, 0.1, 0.5]])


@pytest.mark.parametrize("order", [[5, 0, 3, 1, 4, 2], [2, 3, 4, 0, 1, 5], [3, 4, 5, 0, 1, 2]])
def test_a_table_of_pixels_in_any_order(order):
    survey = Survey.from_pixels(*SURVEY.points[order].T, SURVEY.values[order], 1.0)
    np.testing.assert_array_equal(survey.points, SURVEY.points)
    np.testing.assert_array_equal(survey.values, VALUES.ravel())


@pytest.mark.parametrize("dtype", [int, np.uint8, np.float32, ">f8", ">i2"])
def test_any_real_type_gives_the_same_map(dtype):
    arrays = [array.astype(dtype) for array in (XY, Z, VALUES, np.ones(3))]
    found = invert(Survey.from_arrays(*arrays, "delta"), Linear(), PRIOR).mean(
        Grid(*arrays[1:2] * 3)
    )
    np.testing.assert_array_equal(found, invert(SURVEY, Linear(), PRIOR).mean(Grid(Z, Z, Z)))


def test_inputs_are_neither_changed_nor_held():
    xy, z, values = XY.copy(), Z.copy(), VALUES.copy()
    survey = Survey.from_arrays(xy, z, values, 1.0)
    for array in (xy, z, values):
        array += 1  # still writable
    np.testing.assert_array_equal(survey.points, SURVEY.points)
    np.testing.assert_array_equal(survey.values, SURVEY.values)


def test_masked_arrays_and_quantities():
    masked = np.ma.masked_greater(VALUES, 3)
    assert Survey.from_arrays(XY, Z, masked, 1.0).n_pixels == 4
    assert Survey.from_arrays(XY, Z, list(masked), 1.0).n_pixels == 4
    hubble = 0.11 * units.km / units.s / (units.kpc / littleh)
    listed = Survey.from_arrays(XY, list(Z * units.Mpc / littleh), VALUES, 1.0, kms_per_mpc=hubble)
    assert (listed.kms_per_mpc, listed.z.max()) == pytest.approx((110, 2))
    assert Gaussian(500 * units.kpc / littleh).length == pytest.approx(0.5)
    assert Survey.from_arrays(XY, Z * units.Gpc / littleh, VALUES, 1.0).z.max() == pytest.approx(
        2e3
    )


def test_selection():
    np.testing.assert_array_equal(SURVEY.select([1]).values, VALUES[1])
    np.testing.assert_array_equal(SURVEY.where(SURVEY.z > 0).values[SURVEY.pixels_of(0)], [1, 2, 4])
    assert SURVEY.with_values(sigma=SURVEY.values).with_sigma_floor(2).sigma.min() == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Survey.from_arrays(XY.T[:1], Z, VALUES, 1), "1 sightlines, but values has 2"),
        (lambda: Survey.from_arrays(np.zeros((2, 3)), Z, VALUES, 1), "xy must have shape"),
        (lambda: Survey.from_arrays(XY, Z[:2], VALUES, 1), "z has shape"),
        (lambda: Survey.from_arrays(XY, Z, VALUES, [1, 1]), "sigma has shape"),
        (lambda: Survey.from_arrays(XY, [Z, Z[:2]], list(VALUES), 1), "on sightline 1"),
        (lambda: Survey.from_arrays(XY, [Z, [1.0]], list(VALUES), 1), "on sightline 1"),
        (lambda: Survey.from_arrays(XY, Z, VALUES, -1), "sigma must not be negative"),
        (lambda: Survey.from_arrays(XY, Z, VALUES * np.nan, 1), "no usable pixel"),
        (lambda: Survey.from_arrays(np.empty((0, 2)), Z, np.empty((0, 3)), 1), "no usable pixel"),
        (lambda: Survey.from_arrays(XY, Z, VALUES + np.inf, 1), "values must be finite"),
        (lambda: Survey.from_arrays(XY, Z * np.nan, VALUES, 1), "z must be finite"),
        (lambda: Survey.from_arrays(XY, Z, VALUES * 1j, 1), "real numbers"),
        (lambda: Survey.from_arrays(XY, Z, VALUES, "0.1"), "real numbers"),
        (lambda: Survey.from_arrays(XY, Z, VALUES, 1, "tau"), "quantity must be one of"),
        (lambda: Survey.from_arrays(XY, Z * units.Mpc, VALUES, 1), "does not guess h"),
        (lambda: Survey.from_arrays(XY, Z, VALUES * units.dex(units.one), 1), "logarithmic"),
        (
            lambda: invert(SURVEY, Linear(), SeparablePrior(lambda xy, z: 1, Gaussian(1))),
            "must take",
        ),
        (lambda: mfinv.forward(mfinv.Thermal(1), Z, Z, velocity=1e7 * Z), "is in km/s"),
        (lambda: mfinv.io.write_survey("unwritten.h5", SURVEY.with_values(sigma=0)), "bad pixel"),
        (lambda: mfinv.load("absent.h5"), "no such file"),
        (lambda: Gaussian(0), "length must be positive"),
        (lambda: mfinv.Exponential(np.nan), "length must be finite"),
        (lambda: mfinv.Matern(1, nu=-1), "nu must be positive"),
        (lambda: SeparablePrior(-1, Gaussian(1)), "sigma must be positive"),
        (lambda: SeparablePrior(1, 2.0), "along must be a kernel"),
        (lambda: Grid(Z, [], Z), "grid's y"),
        (lambda: invert(SURVEY, LowResolution(0.2), PRIOR), "quantity is delta"),
        (lambda: invert(SURVEY, Linear, PRIOR), "model must be an object"),
        (lambda: invert(SURVEY, PRIOR, Linear()), "prior must be"),
        (lambda: invert(VALUES, Linear(), PRIOR), "must be a Survey"),
        (lambda: invert(SURVEY, Linear(), PRIOR, tol=0), "tol must be positive"),
        (lambda: invert(SURVEY, Linear(), PRIOR, step=1e-13), "lattice .* too large"),
        (lambda: invert(SURVEY, Linear(), PRIOR, preconditioner="line_factor"), "does not suit"),
        (lambda: invert(SURVEY.with_values(1, 0, "flux"), LowResolution(1), PRIOR), "sigma = 0"),
        (
            lambda: invert(SURVEY, Linear(), SeparablePrior(1, Gaussian(1), mean=np.ones(5))),
            "mean has",
        ),
        (lambda: invert(SURVEY, Linear(), SeparablePrior(-Z, Gaussian(1))), "not be negative"),
        (lambda: invert(SURVEY, Linear(), PRIOR).mean(Grid(HUGE, HUGE, HUGE)), "GB of memory"),
        (lambda: invert(SURVEY, Linear(), PRIOR).mean(XY), "shape \\(n, 3\\)"),
        (lambda: invert(SURVEY, Linear(), PRIOR).mean([[0, 0, 0]], "velocity"), "PowerSpectrum"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(mfinv.InputError, match=cause):
        call()
