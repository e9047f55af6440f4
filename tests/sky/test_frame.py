import dataclasses

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM, LambdaCDM, Planck18, w0waCDM
from scipy.spatial.distance import pdist

from mfinv import InputError, SkyFrame

rng = np.random.default_rng(0)
FIELDS = {
    "across RA 0": (rng.uniform(-3, 3, 30) % 360, rng.uniform(-2, 2, 30)),
    "Dec 82": (rng.uniform(100, 160, 30), rng.uniform(80, 84, 30)),
    "round the pole": (rng.uniform(0, 360, 30), rng.uniform(87, 90, 30)),
    "90 degree stripe": (rng.uniform(-45, 45, 30) % 360, rng.uniform(-1, 1, 30)),
    "north-south stripe": (rng.uniform(20, 21, 30), rng.uniform(-45, 45, 30)),
    "whole sky": (rng.uniform(0, 360, 30), rng.uniform(-90, 90, 30)),
}


@pytest.mark.parametrize("field", FIELDS)
def test_separations_are_the_chords_of_astropys_angles(field):
    ra, dec = FIELDS[field]
    frame = SkyFrame.around(ra, dec, 2.4, Planck18)
    sky = SkyCoord(ra, dec, unit="deg")
    angles = sky[:, None].separation(sky).rad[np.triu_indices(len(ra), 1)]
    radius = Planck18.comoving_distance(2.4).value * Planck18.h
    chords = pdist(frame.embed(frame.xy(ra, dec)))
    np.testing.assert_allclose(chords, 2 * radius * np.sin(angles / 2), rtol=1e-6)


@pytest.mark.parametrize("line_of_sight", ["distance", "velocity"])
@pytest.mark.parametrize("field", FIELDS)
def test_points_go_back_onto_the_sky(field, line_of_sight):
    sky = np.column_stack([*FIELDS[field], np.linspace(1.8, 4, 30)])
    frame = SkyFrame.around(*FIELDS[field], 2.4, line_of_sight=line_of_sight)
    np.testing.assert_allclose(frame.to_sky(frame.from_sky(*sky.T)), sky, atol=1e-9)


@pytest.mark.parametrize(
    "cosmology",
    [Planck18, LambdaCDM(70, 0.3, 0.5), LambdaCDM(70, 0.4, 0.8), w0waCDM(60, 0.3, 0.7, -0.8, 0.3)],
)
def test_distances_and_velocities_are_astropys(cosmology):
    frame, redshift = SkyFrame.around(0, 0, 2.3, cosmology), np.array([0.3, 2.05, 3.33, 6.0])
    expected = cosmology.comoving_distance(redshift).value * cosmology.h
    np.testing.assert_allclose(frame.z(redshift), expected, atol=1e-3)
    across = cosmology.comoving_transverse_distance(2.3).value * cosmology.h
    assert frame.radius == pytest.approx(across, abs=1e-3)
    assert frame.kms_per_mpc == pytest.approx(cosmology.H(2.3).value / cosmology.h / 3.3)


def test_a_cosmology_may_be_a_name_or_omega_m():
    for given, meant in (
        (None, FlatLambdaCDM(50, 0.31)),
        (0.2, FlatLambdaCDM(70, 0.2)),
        ("Planck18", Planck18),
    ):
        expected = SkyFrame.around(0, 0, 3, meant).radius
        assert SkyFrame.around(0, 0, 3, given).radius == pytest.approx(expected)


def test_x_runs_east_or_along_a_stripe():
    compact = SkyFrame.around([10, 10.5, 10.1], [20, 20.5, 20.2], 2.4)
    (x0, y0), (x1, _), (_, y2) = compact.xy([10, 10.1, 10], [20, 20, 20.1])
    assert compact.angle == 0 and x1 > x0 and y2 > y0
    stripe = FIELDS["north-south stripe"]
    length, width = np.ptp(SkyFrame.around(*stripe, 2.4).xy(*stripe), axis=0)
    assert length > 50 * width


def test_logarithmic_pixels_are_even_in_velocity():
    frame = SkyFrame.around(None, None, 2.5, line_of_sight="velocity")
    wavelength = 4000 * np.exp(2.5 * np.arange(5000) / 299_792.458)
    z = frame.z(wavelength / 1215.67 - 1)
    np.testing.assert_allclose(np.diff(z) * frame.kms_per_mpc, 2.5)
    np.testing.assert_allclose(frame.wavelength(z), wavelength)


def test_angles_with_units_are_converted():
    frame = SkyFrame.around(30, 40, 2.4)
    in_units = frame.xy(2.1 * units.hourangle, np.radians(41) * units.rad)
    np.testing.assert_allclose(in_units, frame.xy(31.5, 41))


def test_a_frame_is_plain_data():
    values = dataclasses.asdict(SkyFrame.around(30, 40, 2.4, Planck18)).values()
    assert {type(value) for value in values} == {float, str, np.ndarray}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SkyFrame.around(0, 91, 2), "dec must lie"),
        (lambda: SkyFrame.around([], [], 2), "empty"),
        (lambda: SkyFrame.around([1, 2], [1, 2, 3], 2), "shape"),
        (lambda: SkyFrame.around(0, 0, 2, "Planck99"), "Planck18"),
        (lambda: SkyFrame.around(0, 0, 2, 70), "Omega_m"),
        (lambda: SkyFrame.around(0, 0, 2).z(25), "redshift must lie"),
        (lambda: SkyFrame.around(0, 0, 2).redshift(-1), "comoving distance"),
        (lambda: SkyFrame.around(0, 0, 2).embed([1, 2, 3]), "shape"),
        (lambda: SkyFrame.around(None, None, 2).ra_dec([0, 0]), "no position"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
