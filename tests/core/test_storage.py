import dataclasses

import h5py
import numpy as np
import pytest
import surveys
from surveys import GRID

import mfinv


@pytest.fixture
def survey():
    return surveys.flux("lattice", surveys.priors()[1], np.random.default_rng(0), n_sightlines=3)


@pytest.mark.parametrize(
    "model",
    [
        mfinv.Linear(),
        mfinv.LowResolution(0.4, instrument=mfinv.Instrument(60.0, 50.0)),
        mfinv.Thermal(0.4, 3e4, velocity=np.linspace(-20, 20, 40), profile="voigt"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_saved_posterior_comes_back_whole(survey, model, tmp_path):
    frame = mfinv.SkyFrame.around(10.0, 20.0, 2.3)
    survey = dataclasses.replace(survey, frame=frame).with_notes("naïve \udcff name", "")
    prior = mfinv.SeparablePrior(0.8, mfinv.Matern(2, 2.5), mfinv.Gaussian(3), np.arange(40) / 99)
    saved = mfinv.invert(survey, model, prior, tol=1e-3, robust=True)
    saved.save(tmp_path / "fit.h5")
    loaded = mfinv.load(tmp_path / "fit.h5")
    np.testing.assert_array_equal(loaded.mean(GRID), saved.mean(GRID))
    np.testing.assert_array_equal(loaded.outliers, saved.outliers)
    x = np.ones(survey.n_pixels)
    np.testing.assert_allclose(loaded.data_covariance @ x, saved.data_covariance @ x)
    for name in ("converged", "reduced_chi2", "cg_iterations", "settings", "message"):
        assert getattr(loaded, name) == getattr(saved, name)
    assert (loaded.survey.notes, loaded.survey.frame.dec) == (survey.notes, 20.0)


def test_code_is_not_stored_but_asked_for(survey, tmp_path):
    prior = surveys.priors(mean=lambda x, y, z: z / 20)[0]
    saved, path = mfinv.invert(survey, mfinv.Linear(), prior), tmp_path / "fit.h5"
    with pytest.warns(mfinv.MfinvWarning, match="prior=..."):
        saved.save(path)
    with pytest.raises(ValueError, match="pass it to load"):
        mfinv.load(path)
    with pytest.raises(ValueError, match="holds its own model"):
        mfinv.load(path, mfinv.Linear(), prior)
    with pytest.raises(ValueError, match="not the one"):
        mfinv.load(path, prior=surveys.priors(mean=lambda x, y, z: z / 21)[0])
    np.testing.assert_array_equal(mfinv.load(path, prior=prior).mean(GRID), saved.mean(GRID))


def test_other_files_are_refused(survey, tmp_path):
    path = tmp_path / "fit.h5"
    mfinv.invert(survey, mfinv.Linear(), surveys.priors()[0]).save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer"):
        mfinv.load(path)
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a whole mfinv posterior"):
            mfinv.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(ValueError, match="not written by"):
        mfinv.load(path)


def test_a_failed_save_leaves_the_earlier_file(survey, tmp_path, monkeypatch):
    path = tmp_path / "fit.h5"
    path.write_bytes(b"earlier")
    posterior = mfinv.invert(survey, mfinv.Linear(), surveys.priors()[0])

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(h5py.Group, "create_dataset", interrupt)
    with pytest.raises(KeyboardInterrupt):
        posterior.save(path)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"earlier")]
