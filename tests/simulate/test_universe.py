import os
import subprocess
import sys

import numpy as np
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM, Planck18
from astropy.cosmology.units import littleh
from colossus.cosmology.cosmology import Cosmology
from scipy.integrate import quad
from scipy.special import hyp2f1, spherical_jn

from mfinv import InputError, MfinvWarning
from mfinv.simulate import PowerTable, Universe, gaussian, top_hat_variance

LAMBDA_CDM = FlatLambdaCDM(H0=70, Om0=0.3, Ob0=0.05)
REDSHIFTS = np.array([0.0, 0.5, 2.0, 49.0])


def test_the_papers_universe_grows_as_the_scale_factor():
    universe = Universe()
    np.testing.assert_allclose(universe.growth_factor(REDSHIFTS), 1 / (1 + REDSHIFTS), rtol=1e-7)
    np.testing.assert_allclose(universe.growth_rate(REDSHIFTS), 1, rtol=1e-7)
    assert universe.kms_per_mpc(2.0) == pytest.approx(100 * 3**0.5)


def test_the_papers_spectrum_has_its_sigma8():
    power = Universe().linear_power(redshift=2.0)
    variance, _ = quad(
        lambda k: power(k) * (3 * spherical_jn(1, 8 * k) / 8) ** 2 / (2 * np.pi**2),
        0,
        20,
        limit=300,
    )
    assert variance**0.5 == pytest.approx(0.51 / 3, rel=1e-4)


def test_growth_matches_the_closed_form_with_a_cosmological_constant():
    def exact(a):
        return a * hyp2f1(1 / 3, 1, 11 / 6, -(a**3) * 0.7 / 0.3)

    universe = Universe(LAMBDA_CDM, sigma8=0.8, spectral_index=0.96)
    a = 1 / (1 + REDSHIFTS)
    rate = np.log(exact(a * 1.0001) / exact(a / 1.0001)) / np.log(1.0001**2)
    np.testing.assert_allclose(universe.growth_factor(REDSHIFTS), exact(a) / exact(1), rtol=1e-6)
    np.testing.assert_allclose(universe.growth_rate(REDSHIFTS), rate, rtol=1e-6)


def test_spectrum_of_a_named_cosmology_matches_colossus():
    peer = Cosmology(
        "peer",
        Om0=Planck18.Om0,
        Ob0=Planck18.Ob0,
        H0=67.66,
        sigma8=0.8102,
        ns=0.9665,
        persistence="",
    )
    k = np.geomspace(1e-3, 30, 20)
    power = Universe("planck18").linear_power(2.5)
    np.testing.assert_allclose(power(k), peer.matterPowerSpectrum(k, 2.5), rtol=0.01)


def test_colossus_is_left_undisturbed(tmp_path):
    script = (
        "import sys; from mfinv.simulate import Universe; Universe(); "
        "assert 'colossus' not in sys.modules; Universe('Planck18'); "
        "from colossus.cosmology import cosmology; assert cosmology.current_cosmo is None"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"HOME": tmp_path}, check=True)
    assert not list(tmp_path.rglob("*colossus*"))


def test_peacock_dodds_has_its_linear_and_stable_clustering_limits():
    power = Universe(power=lambda k: 30 / k).nonlinear_power()
    assert power(1e-3) == pytest.approx(3e4, rel=1e-3)
    # Deep in the non-linear regime Δ² = V Δ²_linear^1.5, at the wavenumber before collapse.
    k_linear = 1e3
    collapsed = 11.55 * (2 / 3) ** -0.423 * (30 * k_linear**2 / (2 * np.pi**2)) ** 1.5
    k = k_linear * collapsed ** (1 / 3)
    assert power(k) * k**3 / (2 * np.pi**2) == pytest.approx(collapsed, rel=1e-3)


def test_variance_of_white_noise_is_power_over_volume():
    radius = np.array([0.5, 8.0])
    variance = top_hat_variance(lambda k: 2.0, radius)
    np.testing.assert_allclose(variance, 2 / (4 / 3 * np.pi * radius**3), rtol=2e-3)


def test_a_table_reproduces_a_power_law_within_and_beyond_its_rows():
    rows = np.array([10, 1, 100], dtype=">i4")
    table = PowerTable(rows * littleh / units.Mpc, 5.0 / rows**2)
    k = np.array([0.01, 1, 3, 100, 1e3])
    np.testing.assert_allclose(table(k), 5 / k**2)
    assert table(0.0) == 0


def test_a_table_at_a_redshift_is_scaled_to_today():
    k = np.geomspace(1e-4, 10, 300)
    table = PowerTable(k, Universe().linear_power(3.0)(k))
    universe = Universe(power=table, power_redshift=3.0)
    assert universe.sigma8 == pytest.approx(0.51, rel=1e-3)
    assert Universe(power=table, sigma8=1.02).linear_power(7.0)(0.3) == pytest.approx(
        table(0.3), rel=2e-3
    )
    with pytest.warns(MfinvWarning, match="continued as a power law"):
        gaussian(8, 1.0, universe=universe)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Universe("Planck99"), "one of"),
        (lambda: Universe(LAMBDA_CDM, spectral_index=1), "give sigma8"),
        (lambda: Universe(FlatLambdaCDM(70, 0.3), sigma8=1, spectral_index=1), "no baryons"),
        (lambda: Universe(power=lambda k: 1 - k), "not negative"),
        (lambda: Universe(power=[1, 2]), "function of k"),
        (lambda: Universe().growth_factor(-2), "redshift must lie"),
        (lambda: PowerTable([1, 2, 2], [1, 1, 1]), "more than once"),
        (lambda: PowerTable([1, 2], [1, 0]), "must be positive"),
        (lambda: PowerTable([1, 2] / units.Mpc, [1, 1]), "does not convert"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
