import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mfinv
from mfinv.cli import main
from mfinv.io import read_map
from mfinv.mapping import _estimates
from mfinv.survey import Overview


def truth(x, y, z):
    return 0.3 * np.sin(x / 5) * np.cos(y / 5) * np.sin(z / 4)


def truth_on(grid):
    return truth(*np.meshgrid(grid.x, grid.y, grid.z, indexing="ij"))


@pytest.fixture(autouse=True)
def pixels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y, z = np.mgrid[0:21:3, 0:21:3, 0:40:1].reshape(3, -1)
    flux = np.exp(-0.3 * np.exp(1.7 * truth(x, y, z))) + np.random.default_rng(0).normal(
        0, 0.02, x.size
    )
    np.savetxt(
        "pixels.txt", np.column_stack([x, y, z, flux, 0 * x + 0.02]), header="x y z flux sigma"
    )


@pytest.mark.parametrize(
    ("model", "quantity", "sign"), [("linear", "delta", -1), ("low-resolution", "log_density", 1)]
)
def test_defaults_recover_a_known_field(model, quantity, sign):
    assert main(["map", "pixels.txt", "--model", model, "--no-picture"]) == 0
    map = read_map("map.fits")
    inner = np.s_[2:-2, 2:-2]
    correlation = np.corrcoef(map["mean"][inner].ravel(), truth_on(map.grid)[inner].ravel())[0, 1]
    assert map.quantity == quantity and sign * correlation > 0.9


@pytest.mark.parametrize("model", ["linear", "low-resolution"])
def test_the_printed_options_make_the_same_map(model, capsys):
    main(["map", "pixels.txt", "--model", model, "--no-picture", "-o", "first.npy"])
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("options"))
    main(["map", "pixels.txt", *line.split()[1:], "--no-picture", "-o", "again.npy"])
    np.testing.assert_allclose(np.load("again.npy"), np.load("first.npy"), atol=1e-12)


def test_the_forests_evolution_is_not_mapped_as_density():
    redshift = np.linspace(2, 3.5, 300)
    flux = mfinv.io.becker_mean_flux(redshift)
    rows = [
        np.column_stack([0 * flux + ra, 0 * flux, redshift, flux, flux / 50]) for ra in (0, 0.1)
    ]
    np.savetxt("even.txt", np.vstack(rows), header="ra dec redshift flux sigma")
    options = "--model low-resolution --prior-sigma 0.1 --save fit.h5 --no-picture"
    assert main(["map", "even.txt", *options.split()]) == 0
    fit = mfinv.load("fit.h5")
    np.testing.assert_allclose(fit.survey.values[:300], flux)
    assert np.abs(fit.on_pixels()).max() < 0.02


def test_the_map_is_the_saved_fit_smoothed():
    options = "-o map.h5 --save fit.h5 --voxel 2 --smoothing 3 --no-picture"
    assert main(["map", "pixels.txt", *options.split()]) == 0
    map = read_map("map.h5")
    expected = gaussian_filter(mfinv.load("fit.h5").mean(map.grid), 1.5)
    np.testing.assert_allclose(map["mean"], expected, atol=1e-6)


@pytest.mark.parametrize(
    "folder", ["eboss_log", "eboss_ivar", "eboss_pk1d", "desi_linear", "desi_image"]
)
def test_every_picca_folder_maps_with_no_options(data, folder, tmp_path):
    picture = [] if folder == "desi_linear" else ["--no-picture"]  # drawing is the slow part
    assert main(["map", str(data / "picca" / folder), *picture]) == 0
    map, survey = read_map("map.fits"), mfinv.read(data / "picca" / folder)
    assert (tmp_path / "map.png").exists() != bool(picture)
    assert 0.5 < map.settings["reduced_chi2"] < 1.1 and np.abs(map["mean"]).max() < 1
    axes = (map.grid.x, map.grid.y, map.grid.z)
    nearest = (
        np.rint((p - a[0]) / (a[1] - a[0])).astype(int)
        for p, a in zip(survey.points.T, axes, strict=True)
    )
    at_pixels = map["mean"][tuple(nearest)]
    assert np.corrcoef(at_pixels, survey.values.clip(-1, 1))[0, 1] > 0.1


def test_defaults_for_clamato_are_near_the_surveys_own(data):
    survey = mfinv.read(data / "clamato2017/pixel_data.bin")
    length = _estimates.correlation_length(Overview.of(survey))
    assert length == pytest.approx(2.5, rel=0.2)
    assert _estimates.field_sigma(survey, length) ** 2 == pytest.approx(0.05, rel=0.3)


def test_a_folders_data_are_never_overwritten_but_its_old_map_is(tmp_path):
    (tmp_path / "pixels.txt").rename("pixels.bin")
    statuses = [
        main(["map", ".", "-o", name, "--no-picture"]) for name in ("pixels.bin", "a.h5", "a.h5")
    ]
    assert statuses == [1, 0, 0]


def test_only_impossible_pixels_are_outliers():
    values = np.append(np.zeros(98), [-1.0, 30.0])
    survey = mfinv.Survey.from_arrays([[0, 0]], np.arange(100), values, 0.01, "delta")
    assert _estimates.without_impossible(survey).values[-1] == -1


def test_the_default_amplitude_gives_the_mean_flux():
    density = np.exp(np.random.default_rng(0).normal(-0.32, 0.8, 200_000))
    amplitude = _estimates.lognormal_amplitude(0.8, 1.7, 0.8)
    assert np.exp(-amplitude * density**1.7).mean() == pytest.approx(0.8, abs=0.003)


@pytest.mark.parametrize(
    "rows", ["1 2 3 0.1 0.1", "1 2 3 0 1\n1 2 4 0 1", "1 2 3 0.1 1\n4 5 6 -0.2 1"]
)
def test_the_smallest_surveys_map(rows, tmp_path):
    (tmp_path / "few.txt").write_text(f"x y z delta sigma\n{rows}\n")
    assert main(["map", "few.txt", "--no-picture"]) == 0
    assert np.abs(read_map("map.fits")["mean"]).max() <= 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o lost/map.fits", "does not exist"),
        ("-o map.txt", "must end in"),
        ("--picture map.doc", "must end in"),
        ("--save pixels.txt", "also reads or writes"),
        ("-o map.h5 --save map.h5", "also reads or writes"),
        ("--length 0", "--length must be positive"),
        ("--sigma-floor -1", "must be positive"),
        ("--amplitude 0.3", "low-resolution"),
        ("--voxel 0.0001", "too large"),
    ],
)
def test_a_bad_request_writes_nothing(options, message, tmp_path, capsys):
    before = (tmp_path / "pixels.txt").read_bytes()
    assert main(["map", "pixels.txt", *options.split()]) == 1
    assert message in capsys.readouterr().err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
