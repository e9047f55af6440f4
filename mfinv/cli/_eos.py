"""``mfinv eos``: the temperature of the gas at its pivot, and the map of the (T̄, β) plane."""

from __future__ import annotations

import argparse
import copy
import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from mfinv._support import Floats
from mfinv.cli import _lines
from mfinv.cli._outputs import check_paths
from mfinv.cli._reading import add_reading_arguments, describe, report
from mfinv.cli._record import record_of
from mfinv.errors import InputError, MfinvWarning
from mfinv.io import read_skewers
from mfinv.io.formats import find_files
from mfinv.sky import SPEED_OF_LIGHT
from mfinv.survey import Survey

if TYPE_CHECKING:  # these are slow to load, so each function imports what it runs
    from mfinv.analysis.eos import EquationOfState, Estimate, Measurement, Scan

EXAMPLE = """\
  mfinv eos quasar.fits --quasar-redshift 2.77 --fwhm 6.6
  mfinv eos first.fits second.fits --redshift 2.3 2.6 --beta 0.25 -o eos.csv
  mfinv eos quasar.fits --redshift 2.6 2.8 --fwhm 6.6 --skewers cool.npz --skewers hot.hdf5"""

_TEMPERATURES = [4000.0, 5700.0, 8000.0, 11000.0, 16000.0, 23000.0, 32000.0]
_BETAS = [-0.1, 0.05, 0.2, 0.35]
_SAME_FWHM = 2.0  # km/s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _lines.add_output_arguments(parser, "eos.fits")
    gas = parser.add_argument_group("gas and lines (every value that is used is printed)")
    gas.add_argument("--beta", type=float, help="hold it at this value (default: fit it)")
    _lines.add_line_arguments(gas)
    own = parser.add_argument_group("calibration (default: the built-in one)")
    own.add_argument(
        "--skewers",
        action="append",
        metavar="FILE",
        help="a simulation to calibrate on: .npz, HDF5 or fake_spectra's; may be repeated",
    )
    own.add_argument(
        "--n-mocks", type=int, default=12, metavar="N", help="to make of them (default: 12)"
    )
    own.add_argument("--rng", type=int, default=0, metavar="SEED", help="(default: 0)")
    grid = parser.add_argument_group("map")
    for flag, default, unit in (("--temperatures", _TEMPERATURES, "T"), ("--betas", _BETAS, "B")):
        text = f"(default: {' '.join(f'{value:g}' for value in default)})"
        grid.add_argument(flag, nargs="+", type=float, default=default, metavar=unit, help=text)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mfinv.analysis.eos import fit_equation_of_state, scan_equation_of_state
    from mfinv.models import Thermal

    _lines.check_arguments(arguments)
    check_paths([arguments.output, arguments.picture, arguments.save], arguments.skewers or ())
    for temperature in arguments.temperatures:
        for beta in arguments.betas:
            Thermal(1.0, temperature, beta)  # refuses a bad grid before the fit, not after it
    simulations = []
    for path in arguments.skewers or ():
        simulations.append(read_skewers(path))
        report({"skewers": f"{path}: {simulations[-1]}"})
    survey = _read_spectra(arguments)
    instrument = _lines.instrument_of(survey, arguments)
    settings = _lines.line_settings(instrument, arguments)
    given = {name: getattr(arguments, name) for name in ("amplitude", "beta")}
    settings |= {name: value for name, value in given.items() if value is not None}
    grid = {"temperatures": arguments.temperatures, "betas": arguments.betas}
    report({"options": _lines.as_options(settings | grid)})
    _warn_of_resolution(survey, instrument.fwhm, is_given=arguments.fwhm is not None)

    fit = fit_equation_of_state(
        survey,
        amplitude=arguments.amplitude,
        beta=arguments.beta,
        profile=arguments.profile,
        instrument=instrument,
        robust=arguments.robust,
        drop_troughs=False,  # done in reading
        skewers=simulations,
        n_mocks=arguments.n_mocks,
        rng=arguments.rng,
    )
    _report_fit(fit)
    if arguments.save:
        fit.posterior.save(arguments.save)
        report({"wrote": arguments.save})
    model = fit.held.model
    assert isinstance(model, Thermal)
    scan = scan_equation_of_state(
        fit.held.survey,
        fit.held.prior,
        model.amplitude,
        arguments.temperatures,
        arguments.betas,
        profile=model.profile,
        instrument=instrument,
        robust=arguments.robust,
        tol=fit.held.settings.tol,
        step=fit.held.settings.step,
    )
    header = {**settings, "amplitude": model.amplitude, "converged": fit.converged}
    header |= _header("peak", fit.peak) | _header("calibrated", fit.calibrated)
    if fit.calibration is not None:
        header["calibration"] = str(fit.calibration).replace("β", "beta")
    header |= record_of(arguments)
    if fit.peak.caveat:
        header["peak_caveat"] = fit.peak.caveat.replace("β", "beta")
    _lines.write_table(arguments.output, _columns(scan), {"temperature": "K"}, header)
    report({"wrote": arguments.output})
    if arguments.picture:
        from mfinv import plot

        plot.save(plot.equation_of_state(scan, fit), arguments.picture)
        report({"wrote": arguments.picture})


def _read_spectra(arguments: argparse.Namespace) -> Survey:
    """Every file's sightlines, side by side in velocity: they need no positions on the sky."""
    found = find_files(arguments.files)
    if len(found) > 1 and (
        arguments.error or arguments.quasar_redshift or isinstance(arguments.continuum, str)
    ):
        raise InputError(
            "--error-file, --continuum and --quasar-redshift are for one spectrum: cut several "
            "with --redshift, or list them in a catalogue"
        )
    surveys, one_file = [], copy.copy(arguments)
    # The files in a folder are read as one survey, and any others one by one.
    for files in [arguments.files] if any(found.values()) else [[str(path)] for path in found]:
        one_file.files = files
        survey = _lines.read_resolved(one_file).survey
        surveys.append(survey)
        report({"file": " ".join(files), **describe(survey)}, survey.notes)
    if len({survey.quantity for survey in surveys}) > 1:
        raise InputError("the files hold different quantities: give flux alone")
    rows = [
        (_velocities(survey)[pixels], survey.values[pixels], survey.sigma[pixels])
        for survey in surveys
        for pixels in map(survey.pixels_of, range(survey.n_sightlines))
    ]
    velocities, values, sigma = map(list, zip(*rows, strict=True))
    scale, xy = surveys[0].kms_per_mpc, np.arange(len(rows))[:, None] * [1, 0]
    z = [(u - u[0]) / scale for u in velocities]
    joined = Survey.from_arrays(xy, z, values, sigma, surveys[0].quantity, scale)
    fwhm = [
        np.full(each.n_sightlines, np.nan) if each.fwhm is None else each.fwhm for each in surveys
    ]
    return dataclasses.replace(joined, fwhm=np.concatenate(fwhm))


def _warn_of_resolution(survey: Survey, fwhm: float, is_given: bool) -> None:
    """One resolution serves all the spectra, and any blur that it leaves out is fitted as heat."""
    stated = () if survey.fwhm is None else np.nan_to_num(survey.fwhm)
    if not is_given and np.ptp([*stated, fwhm]) > _SAME_FWHM:
        message = f"the files state different resolutions, or none; {fwhm:g} km/s is used"
        warnings.warn(message, MfinvWarning, stacklevel=1)
    if not fwhm:
        report({"note": "without --fwhm, the spectrograph's blur counts as heat"})


def _velocities(survey: Survey) -> Floats:
    if survey.frame is None:
        return survey.z * survey.kms_per_mpc
    return SPEED_OF_LIGHT * np.log1p(survey.frame.redshift(survey.z))


def _report_fit(fit: EquationOfState) -> None:
    from mfinv.priors import SeparablePrior

    posterior, prior = fit.held, fit.held.prior
    assert isinstance(prior, SeparablePrior)
    length = prior.along.length * posterior.survey.kms_per_mpc
    report(
        {
            "amplitude": _amplitude(fit.amplitude),
            "gas": f"log density {prior.mean:.2f} ± "
            f"{prior.sigma:.2f}, correlated over {length:.0f} km/s",
            "fit": f"χ² per pixel {posterior.reduced_chi2:.3f}, with "
            f"{posterior.outliers.mean():.1%} of the pixels set aside, after masking "
            f"{fit.masked.mean():.1%} around metal lines",
            "peak": f"T̄ = {fit.peak.temperature} K, β = {fit.peak.beta}: "
            f"{fit.peak.caveat or 'only for lognormal gas at rest'}",
        }
    )
    result = fit.calibrated
    if result is None:
        message = f"the peak is biased for real gas, and cannot be calibrated: {fit.caveat}"
        warnings.warn(message, MfinvWarning, stacklevel=1)
        return
    report({"mocks": str(fit.calibration)})
    report({"result": f"{result.pivot}, whatever β is: for real gas"})
    report({"so": f"T̄ = {result.temperature} K, assuming β = {result.beta}"})


def _amplitude(amplitude: Measurement) -> str:
    if amplitude.low == amplitude.high:
        return f"{amplitude.value:.3g}, as given"
    return f"{amplitude} from the mean flux; give --amplitude if you know it better"


def _header(name: str, estimate: Estimate | None) -> dict[str, float]:
    if estimate is None:
        return {}
    measurements = {f"{name}_temperature": estimate.temperature, f"{name}_beta": estimate.beta}
    if estimate.pivot is not None:
        measurements["pivot_temperature"] = estimate.pivot.temperature
        measurements["pivot_density"] = estimate.pivot.density
    header: dict[str, float] = {}
    for key, each in measurements.items():
        header |= {key: each.value, f"{key}_low": each.low, f"{key}_high": each.high}
    return header


def _columns(scan: Scan) -> dict[str, Any]:
    temperature, beta = np.meshgrid(scan.temperatures, scan.betas, indexing="ij")
    maps = {
        "temperature": temperature,
        "beta": beta,
        "reduced_chi2": scan.reduced_chi2,
        "log_evidence": scan.log_evidence,
        "outlier_fraction": scan.outlier_fraction,
        "converged": scan.converged.astype(np.int16),
    }
    return {name: values.ravel() for name, values in maps.items()}
