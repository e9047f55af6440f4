"""How well survey continua are fitted, and whether the map's errors then cover the truth.

python examples/calibrate_continuum.py [--quick]
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from mock_archive import INTERLOPERS, REDSHIFT, WAVELENGTH, observe, write_plate

import mfinv

# The rms of δ, its correlation length in Mpc/h, and the side of the field in degrees.
FIELDS = {"dense": (0.2, 2.5, 0.35), "sparse": (0.1, 10.0, 1.4)}
N_PROBES = 60  # lines of the map that are compared with the truth


def read(mock, **options) -> mfinv.Survey:
    """Through a real file."""
    with tempfile.TemporaryDirectory() as scratch:
        return mfinv.read(write_plate(Path(scratch), mock, slice(None)), **options)


def continua(mock) -> np.ndarray:
    """The flux at δ = 0, with the continuum taken back out of δ; NaN where none was fitted."""
    survey = read(mock)
    ra = survey.frame.ra_dec(survey.xy)[:, 0]
    rows = np.abs(ra[:, None] - mock.ra).argmin(axis=1)[survey.sightline]
    columns = np.searchsorted(WAVELENGTH, survey.frame.wavelength(survey.z) - 0.01)
    fitted = np.full(mock.flux.shape, np.nan)
    fitted[rows, columns] = mock.flux[rows, columns] / (1 + survey.values)
    return fitted


def continuum_error(n: int, snr: float, kind: str, redshifts=(2.2, 3.2), red_side=True) -> float:
    """The rms over all pixels."""
    mock = observe(n, snr, kind, seed=7, redshifts=redshifts)
    mock.ivar *= red_side | (mock.redshift[:, None] > REDSHIFT)
    truth = mock.continuum * mfinv.io.becker_mean_flux(REDSHIFT)
    return float(np.sqrt(np.nanmean((continua(mock) / truth - 1) ** 2)))


def with_interlopers(n: int, kind: str, seed: int = 11) -> tuple[float, float, float]:
    """What happens when a third of the sources, at S/N 1 to 10, are stars and nearby galaxies.

    Returns the shares that are rejected, of those at S/N 3 or more and of the true sources, and
    the rms by which the continua differ from those of the true sources alone.
    """
    kinds = np.resize([kind, kind, INTERLOPERS[0], kind, kind, INTERLOPERS[1]], n)
    snr, is_true = np.geomspace(1, 10, n), kinds == kind
    mock = observe(n, snr, kinds, seed)
    mixed = continua(mock)
    is_rejected = np.isnan(mixed).all(axis=1)
    mock.ivar[~is_true] = 0
    moved = np.sqrt(np.nanmean((mixed / continua(mock) - 1) ** 2))
    return is_rejected[~is_true & (snr >= 3)].mean(), is_rejected[is_true].mean(), float(moved)


def coverage(n: int, snr: float, kind: str, field: str, seed: int) -> list[float]:
    """Shares of the map within 1σ of a Gaussian field, with and without the continuum's error."""
    rms, length, side = FIELDS[field]
    design = {"seed": seed, "side": side, "redshifts": (2.55, 2.75)}
    mock, rng = observe(n, snr, kind, **design), np.random.default_rng(seed + 1)
    frame = mfinv.SkyFrame.around(mock.ra, mock.dec, 2.3)
    xy = frame.xy(mock.ra, mock.dec)
    xy = np.vstack([xy, rng.uniform(xy.min(axis=0), xy.max(axis=0), (N_PROBES, 2))])
    forest = (REDSHIFT > 2.0) & (REDSHIFT < 2.7)
    z = frame.z(REDSHIFT[forest])
    across, along = (_root(points, length) for points in (xy, z[:, None]))
    delta = np.zeros((len(xy), len(REDSHIFT)))
    delta[:, forest] = rms * across @ rng.standard_normal((len(xy), len(z))) @ along.T
    survey = read(observe(n, snr, kind, **design, delta=lambda *_: delta[:n]), frame=frame)

    prior = mfinv.SeparablePrior(rms, mfinv.Gaussian(length), mfinv.Gaussian(length))
    inner = np.flatnonzero((z > frame.z(2.15)) & (z < frame.z(2.5)))[::8]
    probes, truth = mfinv.Lines(xy[n:], z[inner], frame), delta[n:, forest][:, inner]
    shares = []
    for each in (survey, dataclasses.replace(survey, continuum_sigma=None)):
        posterior = mfinv.invert(each, mfinv.Linear(), prior)
        missed = np.abs(posterior.mean(probes) - truth)
        shares.append(float(np.mean(missed < posterior.errors(probes).std)))
    return shares


def _root(points: np.ndarray, length: float) -> np.ndarray:
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    values, vectors = np.linalg.eigh(np.exp(-((distances / length) ** 2) / 2))
    return vectors * np.sqrt(values.clip(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the continua, of few spectra")
    is_quick = parser.parse_args().quick
    print("rms error of the continuum at S/N 2 and 10")
    for kind in ("quasar", "galaxy"):
        cases = {f"{n} spectra": {"n": n} for n in ((40,) if is_quick else (5, 40, 300))}
        if not is_quick:
            cases["300, no red side"] = {"n": 300, "red_side": False}
            cases["300 at redshift 3 to 3.5"] = {"n": 300, "redshifts": (3.0, 3.5)}
        for label, case in cases.items():
            errors = (continuum_error(snr=snr, kind=kind, **case) for snr in (2, 10))
            print(f"{kind:<7} {label:<25}", *(f"{error:6.1%}" for error in errors), flush=True)
    if is_quick:
        return
    print("interlopers rejected, true sources rejected, and the change in their continua")
    for kind in ("quasar", "galaxy"):
        print(f"{kind:<7}", *(f"{share:6.1%}" for share in with_interlopers(600, kind)), flush=True)
    print("map within 1σ at S/N 2 and 10, with (and without) the continuum's error")
    for kind, field in (("quasar", "sparse"), ("quasar", "dense"), ("galaxy", "dense")):
        seeds = range(6 if field == "sparse" else 1)  # it holds few independent places
        shares = (
            np.mean([coverage(100, snr, kind, field, seed) for seed in seeds], axis=0)
            for snr in (2, 10)
        )
        print(f"{kind:<7} {field:<7}", *("{:6.1%} ({:.1%})".format(*s) for s in shares), flush=True)


if __name__ == "__main__":
    main()
