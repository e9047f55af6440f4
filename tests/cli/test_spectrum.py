import numpy as np
import pytest
from astropy.table import Table

import mfinv
from mfinv.cli import main

U = np.arange(240) * 4.0
WAVELENGTH = 4200 * np.exp(U / 299_792.458)
GAS = np.sin(U / 40) + 0.7 * np.cos(U / 23) - 0.5
COMMAND = ["spectrum", "quasar.txt", "--wavelength", "4100", "4300"]


@pytest.fixture(autouse=True)
def quasar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flux = np.random.default_rng(0).normal(mfinv.forward(mfinv.Thermal(0.4), U / 100, GAS), 0.01)
    flux[100] = 0  # a cosmic ray
    columns = np.column_stack([WAVELENGTH, flux, 0 * U + 0.01])
    np.savetxt("quasar.txt", columns, header="wavelength flux sigma")


def test_defaults_take_the_whole_file_and_recover_the_density(tmp_path, capsys):
    assert main(["spectrum", "quasar.txt"]) == 0
    table = Table.read("density.fits")
    np.testing.assert_allclose(table["wavelength"], WAVELENGTH)
    assert np.corrcoef(table["log_density"], GAS)[0, 1] > 0.98
    assert np.flatnonzero(table["outliers"]).tolist() == [100]
    assert (tmp_path / "density.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "1 of 240 pixels" in printed.out and "whole spectrum" in printed.err


def test_the_printed_options_give_the_same_density(capsys):
    main([*COMMAND, "--no-picture", "--no-robust", "--fwhm", "5", "-o", "first.csv"])
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("options"))
    main([*COMMAND, *line.split()[1:], "--no-picture", "-o", "again.ecsv"])
    first, again = Table.read("first.csv"), Table.read("again.ecsv")
    np.testing.assert_array_equal(first["density"], again["density"])
    assert not first["outliers"].any() and again.meta["fwhm"] == 5


@pytest.mark.parametrize(("name", "kind"), [("gas.h5", "hdf5"), ("gas.txt", "ascii")])
def test_the_table_is_the_saved_fit(name, kind):
    options = "--amplitude 0.4 --amplitude-exponent 4.5 --no-picture --save fit.h5 -o"
    assert main([*COMMAND, *options.split(), name]) == 0
    table, fit = Table.read(name, format=kind), mfinv.load("fit.h5")
    np.testing.assert_allclose(table["log_density"], fit.on_pixels())
    assert np.sqrt(np.mean((table["log_density"] - GAS) ** 2)) < 0.15
    np.testing.assert_allclose(table["temperature"], 1e4 * table["density"] ** 0.4)
    assert fit.model.amplitude.exponent == 4.5


@pytest.mark.parametrize("kind", ["strong", "floating"])
def test_velocities_are_written_and_fall_toward_dense_gas(kind):
    assert main([*COMMAND, "--velocity", kind, "--tol", "1e-2", "--no-picture"]) == 0
    table = Table.read("density.fits")
    assert table["velocity"].unit == "km/s" and table.meta["reduced_chi2"] < 1.3
    assert np.corrcoef(np.gradient(table["velocity"]), table["log_density"])[0, 1] < -0.5


def test_the_real_forest_converges(data, capsys):
    path = str(data / "spectra" / "q0002m422.txt.gz")
    assert main(["spectrum", path, "--wavelength", "4000", "4500", "--no-picture"]) == 0
    table = Table.read("density.fits")
    kept = table[table["outliers"] == 0]
    assert len(table) > 14_000 and len(kept) >= 0.92 * len(table)
    assert np.mean(((kept["flux"] - kept["prediction"]) / kept["sigma"]) ** 2) <= 1.3


def test_an_unconverged_fit_is_written_but_flagged():
    assert main([*COMMAND, "--max-steps", "2", "--no-picture", "-o", "gas.ecsv"]) == 3
    assert Table.read("gas.ecsv").meta["converged"] is False


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--temperature 0", "temperature must be positive"),
        ("--amplitude 0", "--amplitude must be positive"),
        ("--prior-sigma 0", "--prior-sigma must be positive"),
        ("--fwhm -1", "--fwhm must not be negative"),
        ("--continuum-sigma -1", "--continuum-sigma must be 0 or more"),
        ("--span 1 2", "--span holds no pixel"),
        ("--velocity strong --length 1", "sets the prior's length"),
        ("-o density.doc", "must end in"),
        ("-o nowhere/density.fits", "does not exist"),
        ("-o quasar.txt", "also reads"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, complaint, tmp_path, capsys):
    assert main([*COMMAND, *options.split()]) == 1
    assert complaint in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["quasar.txt"]


def write_quasar(name, scale=1.0, log_column=None, start=4200.0, **header):
    """9,000 km/s of forest from ``start``, times a continuum and perhaps a damped line."""
    rng, u = np.random.default_rng(1), np.arange(600) * 15.0
    wavelength = start * np.exp(u / 299_792.458)
    prior = mfinv.SeparablePrior(1.1, mfinv.Exponential(0.8), mean=-1)
    gas = prior.draw(mfinv.Lines([0, 0], u / 100), rng=rng)[0]
    flux = mfinv.forward(mfinv.Thermal(0.4), u / 100, gas)
    if log_column:
        flux *= mfinv.continuum.damped_transmission(wavelength, 4250 / 1215.67 - 1, log_column)
    columns = {
        "wave": wavelength,
        "flux": scale * rng.normal(flux, 0.02),
        "err": scale * 0.02 + 0 * u,
    }
    Table(columns, meta=header).write(name)
    return wavelength


def fitted(*words):
    assert main(["spectrum", *words, "--tol", "1e-2"]) == 0
    return Table.read("density.fits")


def test_a_damped_line_is_reported_and_changes_neither_amplitude_nor_density(capsys):
    write_quasar("clean.fits")
    write_quasar("damped.fits", log_column=20.4)
    clean, damped = fitted("clean.fits", "--no-picture"), fitted("damped.fits")
    printed = capsys.readouterr().out
    assert printed.count("found a damped line at 42") == 1 and "log N = 20." in printed
    assert np.abs(damped["wavelength"] - 4250).min() > 20 and damped["wings"].min() < 0.85
    assert damped.meta["amplitude"] == pytest.approx(clean.meta["amplitude"], rel=0.3)
    same = clean[np.isin(clean["wavelength"].round(4), damped["wavelength"].round(4))]
    assert np.abs(damped["flux"] - same["flux"]).mean() < 0.02
    assert len(fitted("damped.fits", "--no-picture", "--no-drop-troughs")) == 600


@pytest.mark.parametrize("cut", ["--wavelength 4270 4400", "--mask 4230 4270"])
def test_wings_are_corrected_when_a_cut_hides_the_core(cut):
    write_quasar("damped.fits", log_column=20.4)
    assert fitted("damped.fits", "--no-picture", *cut.split())["wings"].min() < 0.85


def test_a_real_damped_line_is_dropped_and_its_wings_not_overcorrected(data, capsys):
    path = str(data / "spectra" / "UM184.dat.gz")
    table = fitted(path, "--wavelength", "4300", "4500", "--fwhm", "50", "--no-picture")
    assert "a damped line at 439" in capsys.readouterr().out
    assert np.abs(table["wavelength"] - 4395).min() > 35
    assert np.mean(table["flux"] > 1 + 2 * table["sigma"]) < 0.04


def test_the_files_resolution_is_the_default():
    write_quasar("stated.fits", SPEC_RES=15_000)
    assert fitted("stated.fits", "--no-picture").meta["FWHM"] == 20
    assert fitted("stated.fits", "--no-picture", "--fwhm", "0").meta["FWHM"] == 0


@pytest.mark.parametrize(
    ("start", "cause"), [(1300, "redshift as low as 0.09"), (5000, "no absorp")]
)
def test_a_spectrum_without_absorption_gets_the_cause_and_the_option(start, cause, capsys):
    np.savetxt("flat.txt", [[start + 0.5 * i, 1.01, 0.02] for i in range(100)])
    assert main(["spectrum", "flat.txt"]) == 1
    complaint = capsys.readouterr().err
    assert cause in complaint and "--amplitude" in complaint


@pytest.mark.parametrize(
    ("header", "cut", "last"),
    [
        ({"Z_EM": 2.6}, "", 1185 * 3.6),
        ({"REDSHIFT": 2.6}, "--wavelength 4250 4300", 4300),
    ],
)
def test_the_files_redshift_sets_the_forest_unless_the_user_does(header, cut, last):
    write_quasar("dated.fits", **header)
    table = fitted("dated.fits", "--no-picture", *cut.split())
    assert table["wavelength"][-1] == pytest.approx(last, abs=0.25)


def test_flux_above_the_continuum_is_not_taken_for_empty_voids(capsys):
    write_quasar("right.fits")
    write_quasar("bright.fits", scale=1.08)
    options = ["--amplitude", "0.4", "--no-robust", "--no-picture"]
    right, wrong = (fitted(name, *options)["log_density"] for name in ("right.fits", "bright.fits"))
    mended = fitted("bright.fits", *options, "--continuum-sigma", "0.005")
    assert np.abs(mended["log_density"] - right).mean() < 0.3 * np.abs(wrong - right).mean()
    assert np.mean(mended["flux"] - mended["prediction"]) == pytest.approx(0, abs=0.01)
    assert "continuum moved by +7" in capsys.readouterr().out


def test_a_continuum_that_runs_away_gets_a_warning(capsys):
    assert fitted(*COMMAND[1:], "--no-picture", "--continuum-sigma", "inf").meta["converged"]
    assert "biases the density" in capsys.readouterr().err


def test_an_unnormalised_spectrum_gets_a_continuum_and_the_same_gas(capsys):
    write_quasar("normalised.fits")
    write_quasar("raw.fits", scale=3e-16 * np.linspace(1, 1.4, 600))
    known, raw = fitted("normalised.fits", "--no-picture"), fitted("raw.fits")
    np.testing.assert_allclose(raw["continuum"], 3e-16 * np.linspace(1, 1.4, 600), rtol=0.04)
    assert np.corrcoef(known["log_density"], raw["log_density"])[0, 1] > 0.97
    assert "a continuum was fitted" in capsys.readouterr().err and "continuum" not in known.columns
