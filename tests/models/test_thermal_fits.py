import dense
import numpy as np
import pytest
from scipy.linalg import block_diag

import mfinv
from mfinv import Thermal

Z = np.arange(70) * 0.08
XY = np.array([[0, 0], [0.5, 0], [0, 0.9]])


def points(xy, z):
    return np.array([[x, y, each] for x, y in xy for each in z])


def dense_model(nodes, pixels, velocities, quantity):
    lines = [
        dense.thermal(0.5, 1.5e4, 0.25, 100 * nodes, 100 * z, velocity)
        for z, velocity in zip(pixels, velocities, strict=True)
    ]

    def model(field):
        parts = [line(row) for line, row in zip(lines, field.reshape(len(lines), -1), strict=True)]
        flux, jacobian = np.concatenate([p[0] for p in parts]), block_diag(*[p[1] for p in parts])
        return (
            (flux, jacobian) if quantity == "flux" else (-np.log(flux), -jacobian / flux[:, None])
        )

    return model


@pytest.mark.parametrize(
    ("n_lines", "kernel", "speed", "quantity", "ragged"),
    [
        (1, "exponential", 0, "flux", False),
        (1, "gaussian", 30, "flux", False),
        (1, "exponential", 0, "optical_depth", False),
        (2, "exponential", 20, "flux", True),
        (3, "gaussian", 0, "flux", True),
    ],
)
def test_the_fit_matches_a_dense_one_on_its_own_nodes(n_lines, kernel, speed, quantity, ragged):
    def velocity(x, y, z):
        return speed * np.sin(z + x)

    rng, xy = np.random.default_rng(2), XY[:n_lines]
    nodes = np.arange(-1.6, 7.2, 0.04 if n_lines == 3 else 0.032)
    pixels = [
        np.sort(rng.uniform(0.3 * i, 5.5, 60 + 9 * i)) if ragged else Z for i in range(n_lines)
    ]
    covariance = dense.separable(0.7, getattr(dense, kernel)(0.7), dense.exponential(1))
    matrix = covariance(points(xy, nodes), points(xy, nodes))
    velocities = [velocity(x, y, nodes) for x, y in xy]
    exact = dense_model(nodes, pixels, velocities, quantity)(dense.draw(matrix, rng) - 0.2)[0]
    noise = mfinv.flux_noise if quantity == "flux" else mfinv.models.optical_depth_noise
    values, sigma = rng.normal(exact, noise(exact, 30)), noise(exact, 30)
    values[20:26] = np.nan
    ends, kept = np.cumsum([len(z) for z in pixels])[:-1], np.isfinite(values)
    usable = [z[keep] for z, keep in zip(pixels, np.split(kept, ends), strict=True)]
    reference = dense_model(nodes, usable, velocities, quantity)
    dual = dense.most_probable(matrix, -0.2, reference, values[kept], sigma[kept])

    rows = np.split(values, ends), np.split(sigma, ends)
    survey = mfinv.Survey.from_arrays(xy, pixels, *rows, quantity)
    along = getattr(mfinv, kernel.title())(0.7)
    prior = mfinv.SeparablePrior(0.7, along, mfinv.Exponential(1), -0.2)
    fit = mfinv.invert(survey, Thermal(0.5, 1.5e4, 0.25, velocity if speed else None), prior)
    grid = mfinv.Grid([0, 0.3], [0], Z)
    expected = covariance(dense.grid_points(grid), points(xy, nodes)) @ dual - 0.2
    assert dense.relative_error(fit.mean(grid), expected) < 0.01


def test_an_array_of_velocities_survives_masking_and_unsorted_pixels():
    model, prior = (
        Thermal(0.5, velocity=30 * np.sin(Z)),
        mfinv.SeparablePrior(1, mfinv.Gaussian(0.5)),
    )
    flux = mfinv.forward(model, Z, np.sin(2 * Z))
    flux[30:33] = np.nan
    order = np.random.default_rng(0).permutation(70)
    survey = mfinv.Survey.from_arrays([0, 0], Z[order], flux[order], 0.002)
    fit = mfinv.invert(survey, Thermal(0.5, velocity=model.velocity[None, order]), prior)
    np.testing.assert_allclose(fit.on_pixels()[5:-5], np.sin(2 * survey.z[5:-5]), atol=0.05)


def test_gas_beyond_the_end_can_absorb():
    z = np.arange(-1, 4, 0.02)
    flux = mfinv.forward(Thermal(0.5), z, 4 * np.exp(-((z + 0.2) ** 2) / 0.02) - 1, pixels=Z[:40])
    survey = mfinv.Survey.from_arrays([0, 0], Z[:40], flux, 0.002)
    fit = mfinv.invert(
        survey, Thermal(0.5), mfinv.SeparablePrior(1.5, mfinv.Gaussian(0.12), mean=-1)
    )
    assert fit.reduced_chi2 < 0.5 and z[fit.mean(mfinv.Lines([0, 0], z)).argmax()] < -0.05


def test_only_voigt_profiles_fit_a_damped_line_with_its_column():
    z, model = np.arange(0, 30, 0.1), Thermal(0.5, profile="voigt")
    gas = 11 * np.exp(-((z - 15) ** 2) / 0.5) - 2
    flux = np.random.default_rng(0).normal(mfinv.forward(model, z, gas), 0.01)
    survey = mfinv.Survey.from_arrays([0, 0], z, flux, 0.01)
    prior = mfinv.SeparablePrior(1, mfinv.Gaussian(0.5), mean=np.minimum(gas, 8))
    damped, plain = (
        np.exp(1.72 * mfinv.invert(survey, each, prior, 1e-3).on_pixels()).sum()
        for each in (model, Thermal(0.5))
    )
    column = np.exp(1.72 * gas).sum()
    assert damped == pytest.approx(column, rel=0.1) and plain != pytest.approx(column, rel=0.5)


def test_robust_noise_sets_a_metal_line_aside():
    z, prior = np.arange(400) * 0.025, mfinv.SeparablePrior(0.8, mfinv.Exponential(1), mean=-0.5)
    gas = 0.7 * np.sin(2 * z) - 0.5
    flux = np.random.default_rng(0).normal(mfinv.forward(Thermal(0.5), z, gas), 0.01)
    metal = 1.5 * np.exp(-(((z - 5.5) / 0.03) ** 2))
    survey = mfinv.Survey.from_arrays([0, 0], z, flux * np.exp(-metal), 0.01)
    robust, plain = (
        mfinv.invert(survey, Thermal(0.5), prior, 1e-4, robust=r) for r in (True, False)
    )
    assert robust.outliers[metal > 0.2].all() and not robust.outliers[metal < 0.01].any()
    assert robust.reduced_chi2 < 1.1 < 3 < plain.reduced_chi2 and not plain.outliers.any()
    assert abs(robust.on_pixels() - gas).max() < abs(plain.on_pixels() - gas).max() / 3


@pytest.mark.parametrize(
    ("name", "knows_velocity", "correlation"),
    [("tau_real", False, 0.975), ("tau_red", True, 0.85), ("tau_red", False, 0.33)],
)
def test_the_nyx_skewers_density_is_recovered(data, name, knows_velocity, correlation):
    def load(field):
        return np.load(data / "nyx-z3" / "skewer" / f"{field}.npy")[0, :, ::2]

    flux, z = np.exp(-load(name)), np.arange(512) * 21.09375 / 512
    model = Thermal(0.91, 12285, 0.245, load("vel_b") / 1e5 if knows_velocity else None)
    prior = mfinv.SeparablePrior(0.8, mfinv.Exponential(100 / 113.28), mean=-0.5)
    sigma, found = mfinv.flux_noise(flux, 50), []
    for seed in range(3):
        noisy = np.random.default_rng(seed).normal(flux, sigma)
        survey = mfinv.Survey.from_arrays([0, 0], z, noisy, sigma, kms_per_mpc=113.28)
        fitted = mfinv.invert(survey, model, prior, 1e-4).on_pixels()
        found.append(np.corrcoef(fitted, np.log(load("baryon_density")))[0, 1])
    assert np.mean(found) > correlation
