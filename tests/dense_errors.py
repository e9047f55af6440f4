"""Dense posteriors to compare with."""

import dense
import numpy as np


def posterior_covariance(covariance, survey, targets, slope=1.0):
    """Equation (A6) for pixels that each see the field at one point."""
    slope = np.broadcast_to(slope, survey.n_pixels)
    cross = covariance(targets, survey.points) * slope
    system = data_covariance(covariance, survey, slope)
    return covariance(targets, targets) - cross @ np.linalg.solve(system, cross.T)


def posterior_std(covariance, survey, targets, sigma):
    cross = covariance(targets, survey.points)
    explained = (cross * np.linalg.solve(data_covariance(covariance, survey), cross.T).T).sum(1)
    return np.sqrt(sigma**2 - explained)


def data_covariance(covariance, survey, slope=1.0):
    signal = covariance(survey.points, survey.points) * np.outer(slope, slope)
    return signal + np.diag(survey.sigma**2)


def from_operators(posterior, lines, field="log_density"):
    """Equation (A6) on some lines, from the dense forms of the operators."""
    problem, system = posterior._problem, posterior.data_covariance
    cross = problem.prior.cross_covariance(lines, field, problem.lattice, problem.fields)
    seen = np.array([system.jacobian.matvec(cross.rmatvec(x)) for x in np.eye(cross.shape[0])])
    own = problem.prior.cross_covariance(lines, field, lines, (field,))
    return matrix_of(own) - seen @ np.linalg.solve(matrix_of(system), seen.T)


def matrix_of(operator):
    return np.array([operator.matvec(x) for x in np.eye(operator.shape[1])]).T


def sampling_chi2(samples, expected):
    """The mean square error of the samples' covariance, in units of what chance would give."""
    found = np.cov(samples.reshape(len(samples), -1), rowvar=False)
    variance = (np.outer(np.diag(expected), np.diag(expected)) + expected**2) / len(samples)
    return np.mean((found - expected) ** 2 / variance)


def rms_ratio(found, expected):
    return dense.relative_error(np.ravel(found) / np.ravel(expected), np.ones(np.size(expected)))
