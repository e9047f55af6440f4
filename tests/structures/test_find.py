import numpy as np
import pytest
from planted import balls, centres_of, random_field
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.stats import norm

import mfinv
from mfinv import Grid, InputError, SkyFrame, find_structures
from mfinv.discovery._field import footprint, separation_of
from mfinv.io import Map, read_bare_map

GRID = Grid.of_cells((48, 40, 40), (48, 40, 60))
PLANTED = [((14, 14, 15), 8, 0.2), ((35, 26, 44), 5, 0.2), ((34, 14, 16), 6, -0.3)]


def of_kind(table, kind):
    return table[table["kind"] == kind]


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("quantity", "sign"), [("delta", 1), ("log_density", -1)])
def test_planted_balls_are_found_at_their_places_and_sizes(quantity, sign, noise):
    field = balls(GRID, *PLANTED) + np.random.default_rng(0).normal(0, noise, GRID.shape)
    table = find_structures(Map(GRID, {"mean": sign * field}, quantity))
    assert list(table["kind"]) == ["void", "void", "overdensity"]
    centres, radii, values = map(np.array, zip(*PLANTED, strict=True))
    assert np.abs(centres_of(table) - centres).max() < 1.1
    assert table["radius"].value == pytest.approx(radii, rel=0.15)
    assert table["volume"].value == pytest.approx(4 / 3 * np.pi * table["radius"].value ** 3)
    assert table["depth"].value == pytest.approx(sign * values, rel=0.2)
    assert not table["edge"].any()
    assert not {"ra", "probability"} & set(table.colnames)
    assert ("mass" in table.colnames) == (quantity == "log_density")


def test_balls_on_both_sides_of_ra_zero():
    frame = SkyFrame.around([359.7, 0.3], [-20.2, -19.8], 2.3)
    sky = np.array([[359.999, -20.0, 2.29], [0.2, -20.1, 2.31], [359.8, -19.9, 2.31]])
    grid = Grid.of_cells((40, 32, 40), (60, 48, 60), (-30, -24, float(frame.z(2.3)) - 30))
    field = balls(grid, *zip(frame.from_sky(*sky.T), (8, 6, 6), (0.2, 0.2, -0.3), strict=True))
    table = find_structures(Map(grid, {"mean": field}, frame=frame))
    assert np.abs((table["ra"] - sky[:, 0] + 180) % 360 - 180).max() < 0.02
    assert ((table["ra"] >= 0) & (table["ra"] < 360)).all()
    assert table["dec"].value == pytest.approx(sky[:, 1], abs=0.02)
    assert table["redshift"].value == pytest.approx(sky[:, 2], abs=0.0015)


def test_voids_are_those_of_the_published_recipe_followed_by_brute_force():
    grid = Grid.of_cells((14, 12, 16), (14, 15, 16))
    field = random_field(grid.shape, np.random.default_rng(1), 1.5)
    field -= field.mean()
    options = {"unit": 1, "void_centre": 1.2, "void_mean": 0.9, "min_radius": 1.5, "trim": False}
    table = of_kind(find_structures(Map(grid, {"mean": field}), smoothing=0, **options), "void")
    padded, steps = np.pad(field, 8), np.array([1, 1.25, 1])
    points = (np.indices(padded.shape).reshape(3, -1).T - 7.5) * steps

    def bounds_of_radius(centre):
        distances = np.linalg.norm(points - centre, axis=1).round(6)
        for last, radius in enumerate(shells := np.unique(distances)):
            if padded.ravel()[distances <= radius].mean() <= 0.9:
                counts = [(distances <= shells[i]).sum() for i in (last - 1, last)]
                return np.cbrt(3 * 1.25 * np.array(counts) / (4 * np.pi))
        raise AssertionError

    centres, radii = centres_of(table), table["radius"].value
    assert len(table) > 2
    for centre, radius in zip(centres, radii, strict=True):
        low, high = bounds_of_radius(centre)
        assert low <= radius <= high
    apart = np.linalg.norm(centres[:, None] - centres, axis=-1) + 99 * np.eye(len(table))
    assert (apart >= radii + radii[:, None]).all()
    for seed in points[padded.ravel() > 1.2][::5]:  # each is too small, or lost to a larger one
        low, high = bounds_of_radius(seed)
        touches = np.linalg.norm(centres - seed, axis=1) < radii + high
        assert low < 1.5 or (radii[touches] >= low).any()


@pytest.mark.parametrize(("apart", "n_found"), [(7, 1), (12, 2)])
def test_two_peaks_are_parted_only_by_a_deep_pass(apart, n_found):
    field = np.zeros(GRID.shape)
    field[[18, 18 + apart], 20, 20] = -1, -0.9
    field = ndimage.gaussian_filter(field, (3, 3, 2))
    table = find_structures(Map(GRID, {"mean": field}), smoothing=0, trim=False)
    assert len(table) == n_found
    inside = field - field.mean() < -2 * field.std()
    assert ndimage.label(inside)[1] == 1
    assert table["volume"].sum() == pytest.approx(1.5 * inside.sum())


def test_smoothing_does_not_put_the_strongest_peaks_on_the_faces():
    grid = Grid.of_cells((24, 24, 300), (24, 24, 300))
    noise = np.random.default_rng(0).standard_normal(grid.shape)

    def on_faces(table):
        strongest = centres_of(of_kind(table, "overdensity"))[:10, :2]
        return (np.minimum(strongest, 24 - strongest).min(axis=1) < 2).sum()

    reflected = ndimage.gaussian_filter(noise, 2)
    assert on_faces(find_structures(Map(grid, {"mean": reflected}), smoothing=0)) >= 7
    assert on_faces(find_structures(Map(grid, {"mean": noise}))) <= 2


def test_edges_of_the_map_of_the_survey_and_of_missing_values_are_flagged():
    grid = Grid.of_cells((60, 40, 40), (60, 40, 40))
    xy = np.random.default_rng(0).uniform(0, 40, (400, 2))
    lines = np.c_[xy, np.zeros(400), np.full(400, 40)]
    centres = [(12, 12, 12), (3, 28, 28), (38, 12, 28), (24, 30, 10), (53, 28, 12)]
    field = balls(grid, *((centre, 5, -0.3) for centre in centres))
    field[28:30, 28:32, 8:12] = np.nan
    table = find_structures(Map(grid, {"mean": field}, sightlines=lines))
    nearest = np.linalg.norm(centres_of(table)[:, None] - centres, axis=-1).argmin(axis=1)
    assert dict(zip(nearest, table["edge"], strict=True)) == {0: False, 1: True, 2: True, 3: True}
    assert separation_of(lines) == pytest.approx(2, rel=0.1)
    assert footprint(grid, lines).sum() == pytest.approx(40**3, rel=0.05)


@pytest.mark.parametrize("n_lines", [1, 5, 12])
def test_a_few_sightlines_far_apart_survey_only_tubes(n_lines):
    grid = Grid.of_cells((100, 100, 8), (300, 300, 80))
    xy = 30 + 80 * np.array(np.divmod(np.arange(n_lines), 4)).T
    lines = np.c_[xy, np.zeros(n_lines), np.full(n_lines, 39)]
    mean = random_field(grid.shape, np.random.default_rng(0))
    volume = find_structures(Map(grid, {"mean": mean}, sightlines=lines), smoothing=3).meta
    assert volume["surveyed_volume"] == pytest.approx(n_lines * np.pi * 7.5**2 * 40, rel=0.3)


def test_a_crowd_of_tracers_beyond_the_forests_is_searched():
    rng = np.random.default_rng(0)
    lines = np.c_[rng.uniform(0, 40, (100, 2)), np.zeros(100), np.full(100, 25)]
    layers, crowd = (
        {"mean": balls(GRID, ((20, 20, 45), 5, -0.3))},
        rng.normal((20, 20, 45), 3, (30, 3)),
    )
    assert not len(find_structures(Map(GRID, layers, sightlines=lines)))
    (row,) = find_structures(
        Map(GRID, layers, sightlines=lines, tracers=crowd), smoothing=2, unit=0.05
    )
    assert row["kind"] == "overdensity" and row["z"] == pytest.approx(45, abs=1)


def test_probabilities_and_errors_count_the_samples():
    sure, doubtful = ((14, 14, 15), 6, 0.2), ((34, 26, 45), 6, -0.2)
    shifts = [-2, 2, -2, 2, -2, 2, -2, 2]
    samples = np.array(
        [
            balls(GRID, ((14.5 + shift, 14.5, 15.75), 6, 0.2), *[doubtful] * (index < 2))
            for index, shift in enumerate(shifts)
        ]
    )
    table = find_structures(Map(GRID, {"mean": balls(GRID, sure, doubtful), "samples": samples}))
    assert list(table["probability"]) == [1, 0.25]
    assert table["x_error"].value == pytest.approx([2, 0], abs=0.3)
    assert table["depth_error"][1] == pytest.approx(0.2 * np.std([1, 1, *[0] * 6], ddof=1), 0.1)


def with_samples(share, n_samples=20):
    """The catalogue of a map that has this share of the variance, and which rows are real."""
    rng, grid = np.random.default_rng(0), Grid.of_cells((32, 32, 96), (32, 32, 96))
    mean = share**0.5 * random_field(grid.shape, rng, 1.2)
    errors = (1 - share) ** 0.5 * random_field((n_samples + 1, *grid.shape), rng, 1.2)
    truth, *samples = mean + errors
    table = find_structures(Map(grid, {"mean": mean, "samples": np.array(samples)}), smoothing=0)
    truth = (truth - truth.mean()) / truth.std()
    points = np.indices(grid.shape).reshape(3, -1).T + 0.5
    cores = KDTree(points).query_ball_point(
        centres_of(table), np.maximum(table["radius"] / 2, 0.87)
    )
    in_cores = np.array([truth.ravel()[core].mean() for core in cores])
    return table, np.where(table["kind"] == "void", in_cores > 1.1, in_cores < -2)


def test_probabilities_are_calibrated_when_the_truth_is_one_more_sample():
    table, is_real = with_samples(share=0.7)
    for low, high in ((0, 0.5), (0.5, 0.8), (0.8, 1.1)):
        chosen = (table["probability"] >= low) & (table["probability"] < high)
        assert chosen.sum() > 30
        assert is_real[chosen].mean() == pytest.approx(table["probability"][chosen].mean(), abs=0.1)
    assert table["prior_probability"].max() < 0.2


def test_without_information_a_probability_is_the_priors_whatever_the_radius():
    table, _ = with_samples(share=1e-6)
    assert table["probability"].max() < 0.5
    for kind, threshold in (("void", 1.1), ("overdensity", 2.0)):
        rows = of_kind(table, kind)
        assert rows["probability"].mean() == pytest.approx(
            rows["prior_probability"].mean(), abs=0.015
        )
        # The core of the smallest is one voxel, of a unit Gaussian.
        smallest = rows["prior_probability"][rows["radius"] < 1.2]
        assert smallest.mean() == pytest.approx(norm.sf(threshold), abs=0.015)


@pytest.mark.parametrize(("name", "offset"), [("matter", 0), ("density", 1)])
def test_a_mass_is_the_volume_times_the_density_of_matter(name, offset):
    from astropy.cosmology import FlatLambdaCDM

    frame = SkyFrame.around(None, None, 2.3, 0.25)
    matter = np.full(GRID.shape, 2.0 + offset)
    layers = {"mean": balls(GRID, PLANTED[2]), name: matter}
    mean_density = 0.25 * FlatLambdaCDM(100, 0.25).critical_density0.to_value("solMass/Mpc3")
    (row,) = find_structures(Map(GRID, layers, frame=frame))
    assert row["mass"] == pytest.approx(3 * mean_density * row["volume"], rel=1e-3)
    layers[f"{name}_samples"] = np.array([matter - 1, matter, matter + 1])
    (row,) = find_structures(Map(GRID, layers, frame=frame))
    assert row["mass_error"] == pytest.approx(row["mass"] / 3)


def test_smoothing_counts_what_the_map_has_had():
    map = Map(GRID, {"mean": balls(GRID, *PLANTED)})
    direct, twice = (find_structures(m, smoothing=3) for m in (map, map.smoothed(2.5)))
    assert twice["depth"].value == pytest.approx(direct["depth"].value, rel=0.02)
    assert find_structures(map.smoothed(2.5)).meta["smoothing"] == 2.5
    with pytest.raises(InputError, match=r"already smoothed by 2\.5"):
        find_structures(map.smoothed(2.5), smoothing=2)


def test_a_blank_map_has_an_empty_catalogue():
    flat = np.full(GRID.shape, 0.3)
    table = find_structures(Map(GRID, {"mean": flat, "samples": np.array([flat, flat])}))
    assert not len(table)
    assert {"kind", "radius", "probability"} <= set(table.colnames)


@pytest.mark.parametrize(
    ("map", "options", "message"),
    [
        (Map(Grid([0, 1, 5], *[[0, 1, 2]] * 2), {"a": np.ones((3, 3, 3))}), {}, "evenly spaced"),
        (Map(GRID, {"mean": np.full(GRID.shape, np.nan)}), {}, "no voxel"),
        (Map(GRID, {"velocity": np.ones(GRID.shape)}), {}, "where the gas is dense"),
        (Map(GRID, {"samples": np.ones((2, *GRID.shape))}), {}, "a stack"),
        (Map(GRID, {"mean": np.ones(GRID.shape)}), {"peak": 1}, "below boundary"),
        (Map(GRID, {"mean": np.ones(GRID.shape)}), {"void_mean": -1}, "positive"),
        (Map(GRID, {"mean": np.ones(GRID.shape)}), {"threshold": 1}, "no option 'threshold'"),
        (np.ones(3), {}, "needs a Map"),
    ],
)
def test_refusals(map, options, message):
    with pytest.raises(InputError, match=message):
        find_structures(map, **options)


def test_hyperion_is_the_strongest_overdensity_in_dachshunds_map_of_clamato(data):
    cube = data / "clamato2017/dachshund_map_every3.npy"
    table = find_structures(read_bare_map(cube, size=(30, 24, 438)), smoothing=4)
    frame = mfinv.SkyFrame.around(None, None, 2.3)
    assert 2.43 < frame.redshift(frame.z(2.05) + of_kind(table, "overdensity")["z"][0]) < 2.48
