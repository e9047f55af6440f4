import numpy as np
import pytest
from matplotlib import pyplot

import mfinv
from mfinv import Grid, InputError, SkyFrame, Survey, plot
from mfinv.io import Map

GRID = Grid.of_cells((10, 8, 20), (10, 8, 20), (0, 0, 4000))
VALUES = np.random.default_rng(0).normal(0.5, 1, GRID.shape)
ENDS = np.array([[2.5, 3.5, 4000, 4020], [7.5, 3.5, 4000, 4005]])
MAP = Map(GRID, {"mean": VALUES, "std": VALUES**2}, "delta", SkyFrame.around(0, 0, 2.4), ENDS)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def posterior():
    z = np.delete(np.arange(40.0), range(10, 20))
    survey = Survey.from_arrays([[0, 0], [1, 0]], z, [0.7 + 0.2 * np.sin(z / 3)] * 2, 0.02)
    prior = mfinv.SeparablePrior(1.0, mfinv.Gaussian(3), mfinv.Gaussian(3))
    return mfinv.invert(survey, mfinv.LowResolution(0.3), prior)


def test_slices_show_the_planes_asked_for_with_their_sightlines():
    at_y, at_x, at_z, bar = plot.slices(MAP, x=2.5, y=3.5, z=4010.5).axes
    for axes, plane in ((at_y, VALUES[:, 3]), (at_x, VALUES[2]), (at_z, VALUES[:, :, 10].T)):
        np.testing.assert_array_equal(axes.collections[0].get_array(), plane)
        assert "Mpc" in axes.get_xlabel() and "Mpc" in axes.get_ylabel()
    assert [len(axes.collections[1].get_segments()) for axes in (at_y, at_x)] == [2, 1]
    assert at_z.collections[1].get_offsets().tolist() == [[2.5, 3.5]]
    assert "delta" in bar.get_ylabel()


def test_the_scale_diverges_about_zero_unless_the_layer_has_one_sign():
    low, high = plot.slices(MAP).axes[0].collections[0].get_clim()
    assert low == -high < 0
    assert plot.slices(MAP, "std", limit=3).axes[0].collections[0].get_clim() == (0, 3)


def test_a_mostly_empty_map_zooms_in_on_its_sightlines():
    grid = Grid.of_cells((200, 200, 2), (200, 200, 2))
    xy = np.vstack([np.random.default_rng(0).uniform(10, 30, (30, 2)), [190, 190]])
    map = Map(grid, {"mean": np.zeros(grid.shape)}, sightlines=np.hstack([xy, [[0, 2]] * 31]))
    figure = plot.slices(map)
    assert figure.axes[2].get_xlim()[1] < 40 and "30 of 31" in figure.get_suptitle()
    assert plot.slices(map, zoom=False).axes[2].get_xlim() == (0, 200)


def test_coverage_is_unbroken_across_ra_zero():
    frame = SkyFrame.around([359, 1], [0, 1], 2.4)
    survey = Survey.from_arrays(
        frame.xy([359, 1], [0, 1]), [4000, 4001], np.ones((2, 2)), 1, frame=frame
    )
    sky = plot.coverage(survey).axes[0]
    ra, dec = sky.collections[0].get_offsets().T
    assert np.ptp(ra) == pytest.approx(2) and sky.xaxis_inverted()
    np.testing.assert_allclose([ra % 360, dec], [[359, 1], [0, 1]], atol=1e-9)


def test_a_spectrum_shows_its_fit_and_breaks_at_a_mask(posterior):
    data, residuals, _ = plot.spectrum(posterior, 1).axes
    fit = next(line for line in data.lines if line.get_label() == "fit").get_ydata()
    np.testing.assert_array_equal(fit, np.insert(posterior.prediction[30:], 10, np.nan))
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), posterior.residuals[30:])
    assert plot.spectrum(posterior.survey, span=(2, 5)).axes[0].get_xlim() == (2, 5)


def test_convergence_shows_every_solve(posterior):
    solves, steps = plot.convergence(posterior).axes
    assert [len(line.get_xdata()) - 1 for line in solves.lines] == posterior.cg_iterations
    assert steps.lines[1].get_ydata()[-1] == pytest.approx(posterior.reduced_chi2)


def test_a_map_of_one_voxel_can_be_saved(tmp_path):
    plot.save(plot.slices(Map(Grid(0, 0, 0), {"mean": np.zeros((1, 1, 1))})), tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF") and not pyplot.get_fignums()


def test_bad_requests_are_refused(posterior, tmp_path):
    for call, message in (
        (lambda: plot.slices(MAP, "velocity"), "'mean', 'std'"),
        (lambda: plot.slices(MAP, z=2.4), "outside the map"),
        (lambda: plot.spectrum(posterior, 2), "no sightline 2"),
        (lambda: plot.spectrum(posterior, span=(12, 15)), "no pixel"),
        (lambda: plot.save(plot.convergence(posterior), tmp_path / "a.fits"), "must end in"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_long_spectrum_takes_several_rows_that_hold_every_pixel():
    z = np.arange(6000.0)
    survey = Survey.from_arrays([[0, 0]], z, [np.sin(z)], 0.1)
    rows = plot.spectrum(survey).axes
    assert [axes.get_xlim() for axes in rows] == [(0, 1999), (2000, 3999), (4000, 5999)]
    assert np.array_equal(np.concatenate([axes.lines[0].get_ydata() for axes in rows]), np.sin(z))
    assert len(plot.spectrum(survey, rows=1).axes) == 1


@pytest.mark.parametrize(("depth", "stretch"), [(150, 1), (900, 4)])
def test_slices_are_true_to_scale_or_say_how_they_are_stretched(depth, stretch):
    grid = Grid.of_cells((10, 8, 20), (16, 16, depth), (0, 0, 4000))
    figure = plot.slices(Map(grid, {"mean": VALUES}, frame=MAP.frame))
    figure.draw_without_rendering()
    along, *_, last, bar = figure.axes
    assert along.bbox.height / along.bbox.width == pytest.approx(stretch * 16 / depth)
    assert ("stretched 4 times" in along.get_title("left")) == (stretch > 1)
    assert last.title.get_window_extent().x1 < bar.bbox.x0 - 5


def test_sky_axes_put_each_tick_at_its_coordinate_across_ra_zero():
    near, far = MAP.frame.redshift([4004, 4016])
    grid = Grid(5 * GRID.x - 25, 5 * GRID.y - 20, GRID.z)
    map = Map(grid, {"mean": VALUES}, frame=MAP.frame)
    along, _, across, *_ = plot.slices(map, sky=True, redshift=(near, far)).axes
    assert along.get_xlim() == (4004, 4016) and across.xaxis_inverted()

    def marked(ruler):
        return [float(label.get_text()) for label in ruler.get_ticklabels()]

    assert marked(along.xaxis) == pytest.approx(MAP.frame.redshift(along.get_xticks()), abs=1e-6)
    ra = MAP.frame.ra_dec([[x, -20] for x in across.get_xticks()])[:, 0].round(6) % 360
    assert marked(across.xaxis) == pytest.approx(ra, abs=1e-4) and np.ptp(ra) > 359
    dec = MAP.frame.ra_dec([[25, y] for y in across.get_yticks()])[:, 1]
    assert marked(across.yaxis) == pytest.approx(dec, abs=1e-4)


def test_what_the_data_do_not_determine_is_faded():
    grid = Grid.of_cells((30, 10, 4), (30, 10, 4))
    xy = np.random.default_rng(0).uniform(0, (20, 10), (200, 2))
    std = np.where(grid.x < 10, 0.2, 1)[:, None, None] * np.ones(grid.shape)
    layers, lines = {"mean": 0 * std, "std": std}, np.hstack([xy, [[0, 4]] * 200])

    def shown(layers, **options):
        figure = plot.slices(Map(grid, layers, sightlines=lines), z=2, zoom=False, **options)
        return [image.get_array()[5, [5, 15, 25]].tolist() for image in figure.axes[2].images[1:]]

    assert shown(layers) == [[1, 0, 0]]
    assert shown({"mean": std}) == [[1, 1, 0]]
    assert shown(layers, fade=False) == []


def test_galaxies_and_structures_are_drawn_where_the_slice_meets_them():
    from astropy.table import Table

    galaxies = Table(rows=[(2, 3, 4011), (5, 5, 4018)], names=list("xyz"))
    structures = Table(rows=[("void", 4, 4, 4013.5, 5)], names=["kind", *"xyz", "radius"])
    across = plot.slices(MAP, z=4010.5, galaxies=galaxies, structures=structures).axes[2]
    assert across.collections[-1].get_offsets().tolist() == [[2, 3]]
    assert [(circle.center, circle.radius) for circle in across.patches] == [((4, 4), 4)]


def test_unlikely_structures_are_dotted_and_the_legend_says_so():
    from astropy.table import Table

    rows = [("void", 4, 4, 4010, 2, 0.8), ("void", 7, 4, 4010, 2, 0.3)]
    structures = Table(rows=rows, names=["kind", *"xyz", "radius", "probability"])
    figure = plot.slices(MAP, z=4010.5, structures=structures)
    assert [circle.get_linestyle() for circle in figure.axes[2].patches] == ["solid", ":"]
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["void", "void, under 80% likely"]


@pytest.mark.parametrize("depth", [30, 130, 400])
def test_labels_of_the_sky_do_not_overprint(depth):
    grid = Grid.of_cells((10, 8, 20), (150, 200, depth), (0, 0, 3700))
    figure = plot.slices(Map(grid, {"mean": VALUES}, frame=MAP.frame), sky=True)
    figure.draw_without_rendering()
    for axes in figure.axes[:-1]:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert boxes and all(box.count_overlaps(boxes) == 1 for box in boxes)
