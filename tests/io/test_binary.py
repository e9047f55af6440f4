import gzip

import numpy as np
import pytest

import mfinv
from mfinv import InputError
from mfinv.io.maps._map_files import write_dachshund_map
from mfinv.io.surveys._dachshund import read_dachshund_pixels

ROWS = np.array([[1, 2, 3, 0.1, 0.5], [4, 5, 6, 0.2, -0.5], [1, 2, 2, 0.3, 0.25]])


def with_count(numbers, count):
    return np.int32(count).tobytes() + np.asarray(numbers, "<f8").tobytes()


@pytest.mark.parametrize(
    "content",
    [ROWS.tobytes(), with_count(ROWS, 3), gzip.compress(ROWS.tobytes())],
    ids=["bare", "counted", "gzipped"],
)
def test_rows_are_read_with_or_without_a_count(tmp_path, content):
    (path := tmp_path / "pixels").write_bytes(content)
    for survey in (mfinv.read(path), read_dachshund_pixels(path, 3)):
        assert survey.points.tolist() == [[1, 2, 2], [1, 2, 3], [4, 5, 6]]
        assert survey.values.tolist() == [0.25, 0.5, -0.5]
        assert survey.sigma.tolist() == [0.3, 0.1, 0.2]


@pytest.mark.parametrize("sigma", [0, np.nan, np.inf])
def test_an_unusable_sigma_masks_its_pixel(sigma, tmp_path):
    np.vstack([ROWS, [7, 7, 7, sigma, 1]]).tofile(tmp_path / "pixels")
    survey = read_dachshund_pixels(tmp_path / "pixels")
    assert survey.n_pixels == 3 and "dropped 1" in survey.notes[-1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS.tobytes()[:-7], "truncated.*33 bytes left"),
        (with_count(ROWS, 2**31 - 1), "counts 2147483647 rows, but it holds 3"),
        ((ROWS * [1, 1, 1, -1, 1]).tobytes(), "row 1: sigma must not be negative"),
        (ROWS.astype(">f8").tobytes(), "row 1: x, y and z"),
        (b"", "empty"),
    ],
    ids=["cut", "miscounted", "negative", "big-endian", "empty"],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    (path := tmp_path / "pixels").write_bytes(content)
    with pytest.raises(InputError, match=f"pixels: .*{message}"):
        mfinv.read(path)


def test_numbers_that_begin_like_utf16_are_still_numbers(tmp_path):
    rows = np.random.default_rng(0).uniform(1, 2, (3, 5))
    (path := tmp_path / "pixels").write_bytes(b"\xff\xfe" + rows.tobytes()[2:])
    np.testing.assert_allclose(read_dachshund_pixels(path).xy[:, 0], np.sort(rows[:, 0]))


def test_an_unexpected_count_names_both_numbers(tmp_path):
    ROWS.tofile(path := tmp_path / "pixels")
    with pytest.raises(InputError, match="holds 3 pixels, but 5 were expected"):
        read_dachshund_pixels(path, 5)


def test_a_map_is_written_in_c_order(tmp_path):
    write_dachshund_map(
        tmp_path / "map.bin",
        mfinv.Grid.of_cells((2, 3, 4), (1, 1, 1)),
        np.asfortranarray(np.arange(24).reshape(2, 3, 4)),
    )
    np.testing.assert_array_equal(np.fromfile(tmp_path / "map.bin", "<f8"), np.arange(24))


def test_real_files_have_their_known_counts(data):
    stripe = mfinv.read(data / "stripe82/pixel_data.bin")
    assert (stripe.n_sightlines, stripe.n_pixels) == (51, 20_021)
    assert mfinv.read(data / "stripe82/errors/pixel_data.bin").n_pixels == 783


def test_clamato_mapped_from_the_sky_matches_its_cartesian_map(data):
    flat = mfinv.read(data / "clamato2017/pixel_data.bin")
    sky = mfinv.read(data / "clamato2017/pixel_radecz.bin", redshift=(2.05, 2.55), sigma_floor=0.2)
    assert (sky.n_sightlines, sky.n_pixels) == (flat.n_sightlines, flat.n_pixels) == (240, 65_639)

    # The survey's own projection, undone.
    points = np.random.default_rng(0).uniform(0, (30, 24, 438), (500, 3))
    radius = sky.frame.z(2.3)
    dec = 2.15 + np.degrees(points[:, 1] / radius)
    ra = 149.95 + np.degrees(points[:, 0] / radius / np.cos(np.radians(dec)))
    same_places = sky.frame.from_sky(ra, dec, sky.frame.redshift(points[:, 2] + sky.frame.z(2.05)))

    prior = mfinv.SeparablePrior(0.05**0.5, mfinv.Gaussian(2.0), mfinv.Gaussian(2.5))
    one, other = (
        mfinv.invert(survey, mfinv.Linear(), prior, tol=1e-3).mean(where)
        for survey, where in ((flat, points), (sky, same_places))
    )
    assert np.corrcoef(one, other)[0, 1] > 0.999
