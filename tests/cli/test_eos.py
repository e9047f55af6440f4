import numpy as np
import pytest
from astropy.table import Table

import mfinv
from mfinv.cli import main

OPTIONS = "--redshift 2 3 --amplitude 0.5 --beta 0.2 --temperatures 4e3 1e4 3e4 --betas 0.2"


@pytest.fixture(autouse=True)
def quasars(tmp_path, monkeypatch):
    """Two spectra at different redshifts, of gas at 10⁴ K."""
    monkeypatch.chdir(tmp_path)
    rng, u = np.random.default_rng(0), np.arange(260) * 5.0
    prior = mfinv.SeparablePrior(0.8, mfinv.Exponential(1.0), mean=-0.5)
    for name, start in (("a.txt", 3800), ("b.txt", 4700)):
        gas = prior.draw(mfinv.Lines([0, 0], u / 100), rng=rng)[0]
        flux = rng.normal(mfinv.forward(mfinv.Thermal(0.5), u / 100, gas), 0.01)
        columns = np.column_stack([start * np.exp(u / 299_792.458), flux, 0 * u + 0.01])
        np.savetxt(name, columns, header="wavelength flux sigma")


def test_several_spectra_give_one_map_and_one_estimate(tmp_path, capsys):
    assert main(["eos", "a.txt", "b.txt", *OPTIONS.split(), "--save", "fit.h5"]) == 0
    table, fit = Table.read("eos.fits"), mfinv.load("fit.h5")
    assert table["temperature"][table["log_evidence"].argmax()] == 1e4
    assert table.meta["peak_temperature"] == pytest.approx(1e4, rel=0.25)
    assert table.meta["peak_temperature"] == pytest.approx(fit.model.temperature)
    assert table.meta["calibrated_temperature_high"] > table.meta["peak_temperature_high"]
    at_pivot = table.meta["calibrated_temperature"] * table.meta["pivot_density"] ** 0.4
    assert table.meta["pivot_temperature"] == pytest.approx(at_pivot)
    np.testing.assert_allclose(np.diff(fit.survey.z[260:]) * fit.survey.kms_per_mpc, 5, rtol=1e-4)
    assert (tmp_path / "eos.png").exists() and "for real gas" in capsys.readouterr().out


def test_too_short_a_spectrum_gets_a_warning_and_no_calibrated_estimate(capsys):
    assert (
        main(["eos", "a.txt", *OPTIONS.split(), "--no-picture", "--no-robust", "-o", "eos.ecsv"])
        == 0
    )
    assert "cannot be calibrated" in capsys.readouterr().err
    assert "calibrated_temperature" not in Table.read("eos.ecsv").meta


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--temperatures 1e4 0", "temperature must be positive"),
        ("--betas 2", "beta must lie"),
        ("--amplitude -1", "--amplitude must be positive"),
        ("--skewers a.txt", "a.txt: skewers must be in"),
        ("--skewers own.h5 -o own.h5", "would overwrite it"),
        ("--quasar-redshift 3", "are for one spectrum"),
    ],
)
def test_bad_options_are_refused(options, complaint, capsys):
    assert main(["eos", "a.txt", "b.txt", *options.split()]) == 1
    assert complaint in capsys.readouterr().err


def test_a_damped_line_in_one_of_the_spectra_is_reported_and_dropped(capsys):
    wavelength = 4000 * np.exp(np.arange(900) * 10 / 299_792.458)
    passed = mfinv.continuum.damped_transmission(wavelength, 4060 / 1215.67 - 1, 21)
    np.savetxt("c.txt", np.column_stack([wavelength, passed, 0 * passed + 0.01]))
    options = "--redshift 2 3 --beta 0.2 --temperatures 1e4 --betas 0.2 --no-robust --no-picture"
    assert main(["eos", "a.txt", "c.txt", *options.split(), "--save", "fit.h5"]) == 0
    printed = capsys.readouterr().out
    assert "a damped line at 4060" in printed and "from the mean flux" in printed
    assert mfinv.load("fit.h5").survey.values[260:].min() > 0.95
