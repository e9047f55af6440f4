"""The paper's equations in dense algebra, sharing no code with mfinv."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve


def exponential(length):
    return lambda r: np.exp(-r / length)


def gaussian(length):
    return lambda r: np.exp(-(r**2) / (2 * length**2))


def matern32(length):
    return lambda r: (1 + 3**0.5 * r / length) * np.exp(-(3**0.5) * r / length)


def separable(sigma, along, across):
    """The covariance between two arrays of points; sigma is a number or a function of points."""

    def covariance(a, b):
        apart = np.hypot(a[:, None, 0] - b[:, 0], a[:, None, 1] - b[:, 1])
        scale = np.outer(sigma(a), sigma(b)) if callable(sigma) else sigma**2
        return scale * along(abs(a[:, None, 2] - b[:, 2])) * across(apart)

    return covariance


def grid_points(grid):
    return np.stack(np.meshgrid(grid.x, grid.y, grid.z, indexing="ij"), axis=-1).reshape(-1, 3)


def draw(matrix, rng):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ (np.sqrt(values.clip(0)) * rng.standard_normal(len(values)))


def wiener(covariance, points, values, sigma, targets):
    system = covariance(points, points) + np.diag(sigma**2)
    return covariance(targets, points) @ cho_solve(cho_factor(system), values)


def most_probable(prior, mean, model, values, sigma):
    """Equation (A3), damped. ``model`` gives g and G. Returns u, with field = mean + prior @ u."""

    def objective(u):
        return (((values - model(mean + prior @ u)[0]) / sigma) ** 2).sum() + u @ prior @ u

    u = np.zeros(len(prior))
    for _ in range(500):
        prediction, jacobian = model(mean + prior @ u)
        system = np.diag(sigma**2) + jacobian @ prior @ jacobian.T
        step = (
            jacobian.T @ np.linalg.solve(system, values - prediction + jacobian @ (prior @ u)) - u
        )
        if abs(prior @ step).max() < 2e-5:
            return u
        u = min((u + length * step for length in 0.6 ** np.arange(12)), key=objective)
    raise AssertionError("the dense iteration did not converge")


def low_resolution(amplitude, alpha, quantity="flux"):
    def model(field):
        depth = amplitude * np.exp(alpha * field)
        if quantity == "optical_depth":
            return depth, np.diag(alpha * depth)
        return np.exp(-depth), np.diag(-alpha * depth * np.exp(-depth))

    return model


def thermal(amplitude, temperature, beta, nodes, pixels, velocity=0.0):
    """Equation (6) for one sightline as a plain sum; nodes and pixels are in km/s."""
    alpha = 2 - 1.4 * beta

    def model(field):
        b = 13 * np.sqrt(temperature / 1e4) * np.exp(beta * field)
        x = (pixels[:, None] - nodes - velocity) / b
        lines = amplitude * np.exp(alpha * field - x**2) / (np.pi**0.5 * b) * (nodes[1] - nodes[0])
        flux = np.exp(-lines.sum(axis=1))
        return flux, -flux[:, None] * lines * (alpha - beta + 2 * beta * x**2)

    return model


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)
