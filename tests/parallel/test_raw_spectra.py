"""Raw spectra shared among ranks."""

import pytest
from mock_archive import observe, write_catalogue, write_plate, write_spec

import mfinv


@pytest.mark.parametrize("n_sources", [1, 30])  # one leaves ranks with nothing
def test_ranks_write_the_deltas_of_one_process(mpiexec, tmp_path, n_sources):
    mock = observe(n_sources, 5, side=0.2)
    (raw := tmp_path / "raw").mkdir()
    write_plate(raw, mock, slice(None), plate=5000)
    write_spec(raw, mock, 0)  # a repeat, which another rank reads
    catalogue = write_catalogue(tmp_path / "catalogue.fits", mock)
    words = ["deltas", raw, "--quasars", catalogue, "-o", tmp_path / "out", "--no-picture"]
    done = mpiexec(3, "-m", "mfinv", *words)
    assert done.returncode == 0, done.stderr
    assert "1 had spectra in several files" in done.stdout
    alone, shared = mfinv.read(raw, quasars=catalogue), mfinv.read(tmp_path / "out")
    for name in ("xy", "values", "sigma", "continuum_sigma"):
        assert getattr(shared, name) == pytest.approx(getattr(alone, name), rel=1e-6, abs=1e-6)
