import numpy as np
import pytest
from astropy.table import Table
from matplotlib.image import imread
from planted import random_field
from scipy.interpolate import RegularGridInterpolator

from mfinv import Grid, InputError, MfinvWarning, SkyFrame, at_galaxies, cosmic_web, stack_galaxies
from mfinv.cli import main
from mfinv.discovery._web import TidalTensor
from mfinv.io import Map, read_map, write_map

GRID = Grid.of_cells((21, 21, 21), (42, 42, 42), (-21, -21, -21))
X, Y, Z = np.meshgrid(GRID.x, GRID.y, GRID.z, indexing="ij")
SHAPES = {
    "void": -np.exp(-(X**2 + Y**2 + Z**2) / 32),
    "sheet": np.exp(-((X + Z) ** 2) / 32),
    "filament": np.exp(-(X**2 + Y**2) / 32),
    "node": np.exp(-(X**2 + Y**2 + Z**2) / 32),
}


def table_of(points):
    return Table(rows=points, names=list("xyz"))


def test_the_types_count_the_eigenvalues_of_the_tidal_tensor():
    shape, steps = (9, 15, 25), np.array([1.0, 0.7, 1.3])
    field = random_field(shape, np.random.default_rng(0))
    field -= field.mean()
    k = np.stack(np.meshgrid(*map(np.fft.fftfreq, shape, steps), indexing="ij"), axis=-1)
    kernel = k[..., None] * k[..., None, :] / np.maximum((k**2).sum(-1), 1e-30)[..., None, None]
    tensor = np.fft.ifftn(np.fft.fftn(field)[..., None, None] * kernel, axes=(0, 1, 2)).real
    expected = (np.linalg.eigvalsh(tensor) > 0.1).sum(axis=-1)
    assert set(expected.flat) == {0, 1, 2, 3}
    assert np.array_equal(TidalTensor(shape, steps, 0).types(field, 0.1), expected)


@pytest.mark.parametrize(("code", "name"), list(enumerate(SHAPES)))
def test_each_shape_has_its_type_in_flux_and_in_matter(code, name):
    shape = SHAPES[name]
    assert cosmic_web(Map(GRID, {"mean": -shape}), threshold=0.5)["web"][10, 10, 10] == code
    both = Map(GRID, {"mean": shape, "matter": shape})
    assert cosmic_web(both, threshold=0.5)["web"][10, 10, 10] == code


def test_the_probabilities_of_the_web_count_the_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = -np.array([SHAPES[name] for name in ("filament", "node", "filament", "void")])
    write_map("map.fits", Map(GRID, {"mean": samples[1], "samples": samples}))
    assert main(["web", "map.fits", "--threshold", "0.5"]) == 0
    web = read_map("web.fits")
    assert [web[f"{name}_probability"][10, 10, 10] for name in SHAPES] == [0.25, 0, 0.5, 0.25]
    assert np.array_equal(web["samples"], samples)
    assert imread("web.png").std() > 0.05
    (row,) = at_galaxies(web, table_of([(0, 0, 0)]))
    assert (row["web"], row["web_probability"]) == ("filament", 0.5)
    assert row["map_error"] == pytest.approx(np.std([-1, -1, -1, 1], ddof=1))


def test_every_row_is_kept_and_those_in_the_map_get_its_value_and_error():
    map = Map(GRID, {"mean": 0.01 * X - 0.02 * Z, "std": 0.5 + 0.01 * Y})
    galaxies = table_of([(1.3, -4.2, 7.7), (30, 0, 0), (np.nan, 0, 0)])
    galaxies["web"] = ["theirs"] * 3
    table = at_galaxies(map, galaxies)
    assert list(table["in_map"]) == [True, False, False]
    assert table["map_value"][0] == pytest.approx(0.013 - 0.154)
    assert table["map_error"][0] == pytest.approx(0.458)
    assert list(table["map_value"].mask) == list(table["web_1"].mask) == [False, True, True]
    assert list(table["web"]) == ["theirs"] * 3
    assert galaxies.colnames == [*"xyz", "web"]
    with pytest.warns(MfinvWarning, match="errors need samples"):
        assert "map_error" not in at_galaxies(map, galaxies, smoothing=4).colnames


def test_the_stack_is_the_mean_of_the_map_at_each_offset():
    rng, grid = np.random.default_rng(0), Grid.of_cells((20, 20, 200), (20, 20, 200))
    field = random_field(grid.shape, rng)
    at = RegularGridInterpolator((grid.x, grid.y, grid.z), field)
    anywhere = rng.uniform((6, 6, 30), (14, 14, 150), (400, 3))
    points, map = anywhere[at(anywhere) < -1], Map(grid, {"mean": field})
    stacked = stack_galaxies(map, table_of(points), reach=4)
    assert stacked.profile[0] == pytest.approx(at(points).mean())
    assert stacked.image[0, stacked.along == 3] == pytest.approx(at(points + np.r_[0, 0, 3]).mean())
    assert stacked.shifted[0, 0] == pytest.approx(at(points + np.r_[0, 0, 9]).mean())
    offsets = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    shell = offsets[np.rint(np.linalg.norm(offsets, axis=1)) == 2]
    assert stacked.profile[2] == pytest.approx(at(points[:, None] + shell).mean())
    assert stacked.significance[0] < -4
    assert abs(stack_galaxies(map, table_of(anywhere)).significance[0]) < 3
    with pytest.raises(InputError, match="too shallow"):
        stack_galaxies(map, table_of(points), reach=150)
    with pytest.raises(InputError, match="no galaxy"):
        stack_galaxies(map, table_of(points + 500))


def test_clamato_absorbs_at_the_galaxies_of_cosmos(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cube = np.load(data / "clamato2017/dachshund_map_every3.npy")
    frame = SkyFrame.around(149.95, 2.15, 2.3)
    grid = Grid.of_cells(cube.shape, (30, 24, 438), (-0.5, -0.5, float(frame.z(2.05)) - 0.5))
    write_map("map.h5", Map(grid, {"mean": cube}, frame=frame))
    catalogue = data / "cosmos/cat_galxcorr_cl2017_uniq.dat"
    assert main(["galaxies", "map.h5", str(catalogue)]) == 0
    table, original = Table.read("galaxies.ecsv"), Table.read(catalogue, format="ascii.ipac")
    assert all(list(table[name]) == list(original[name]) for name in original.colnames)
    assert table["map_value"].mean() < -0.03
    assert float(capsys.readouterr().out.split("σ apart")[0].split()[-1]) > 3
    assert imread("galaxies.png").std() > 0.05


@pytest.mark.filterwarnings("always::mfinv.MfinvWarning")
def test_a_map_too_shallow_to_stack_still_gives_its_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    grid = Grid(GRID.x, GRID.y, GRID.z[8:13])
    write_map("map.fits", Map(grid, {"mean": SHAPES["node"][..., 8:13]}))
    table_of([(0, 0, 0)]).write("in.csv")
    assert main(["galaxies", "map.fits", "in.csv"]) == 0
    assert "warning: there is no stack, since the map is too shallow" in capsys.readouterr().err
    assert Table.read("galaxies.ecsv")["map_value"][0] == 1


def test_the_webs_probabilities_are_calibrated_and_come_with_the_priors():
    rng, grid = np.random.default_rng(0), Grid.of_cells((32, 32, 32), (64, 64, 64))
    truth, *samples = random_field(grid.shape, rng, 1) + 0.6 * random_field(
        (31, *grid.shape), rng, 1
    )
    web = cosmic_web(Map(grid, {"mean": np.mean(samples, axis=0), "samples": np.array(samples)}))
    real = cosmic_web(Map(grid, {"mean": truth}))["web"]
    for code, name in enumerate(SHAPES):
        chance = web[f"{name}_probability"]
        for chosen in (chance < 0.5, chance >= 0.5):
            assert (real[chosen] == code).mean() == pytest.approx(chance[chosen].mean(), abs=0.06)
        prior = web.settings[f"{name}_prior_probability"]
        assert prior == pytest.approx((real == code).mean(), abs=0.02)
    (row,) = at_galaxies(web, table_of([(9, 9, 9)]))
    prior = web.settings[f"{row['web']}_prior_probability"]
    assert row["web_prior_probability"] == pytest.approx(prior, abs=1e-3)
