"""How much do wider pixels change a map? On 1,500 forests of the DESI mock, in under a minute."""

import tempfile

import mock_desi
import numpy as np

import mfinv

WIDTHS, SMOOTHINGS = (2, 4, 6, 8), (5, 8, 13, 20)  # Mpc/h
PRIOR = mfinv.ForestPrior(mock_desi.FRAME.reference_redshift)


def smoothed_maps(survey, grid):
    pixel = float(np.median(np.diff(survey.z))) * survey.kms_per_mpc
    posterior = mfinv.invert(
        survey, mfinv.Linear(mfinv.Instrument(mock_desi.FWHM, pixel)), PRIOR, 1e-4
    )
    return np.array([posterior.smoothed(length).mean(grid).ravel() for length in SMOOTHINGS])


def main():
    with tempfile.TemporaryDirectory() as folder:
        mock_desi.write_deltas(folder, 1500)
        fine = mfinv.read(folder, frame=mock_desi.FRAME)
        wide = [mfinv.read(folder, frame=fine.frame, bin_width=width) for width in WIDTHS]
    grid = mfinv.Grid(*(np.arange(axis.min(), axis.max(), 10.0) for axis in (*fine.xy.T, fine.z)))
    exact = smoothed_maps(fine, grid)
    print(f"width, pixels kept, and the change of the map smoothed by each of {SMOOTHINGS}")
    for width, survey in zip(WIDTHS, wide, strict=True):
        changes = np.linalg.norm(smoothed_maps(survey, grid) - exact, axis=1)
        shares = (f"{share:.1%}" for share in changes / np.linalg.norm(exact, axis=1))
        print(width, f"{survey.n_pixels / fine.n_pixels:.0%}", *shares, sep=" | ")


if __name__ == "__main__":
    main()
