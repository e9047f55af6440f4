"""Woodbury's identity, for a few unknown terms on each line."""

import functools
from typing import Any

import numpy as np
from pylops import LinearOperator
from scipy import sparse

from mfinv._support import Floats
from mfinv.operators import LineTerms, SymmetricOperator
from mfinv.parallel import ALONE, Team


class InverseWithTerms(SymmetricOperator):
    """``(A + U Uᵀ)⁻¹``, given ``P = A⁻¹``.

    Parameters
    ----------
    inverse : LinearOperator
        P.
    terms : LineTerms
        U.
    overlaps : sparse array, optional
        ``Uᵀ P U``, which is needed only if P mixes lines.

    Notes
    -----
    It is ``P − P U (I + Uᵀ P U)⁻¹ Uᵀ P``. If P only approximates ``A⁻¹``, the result is at least
    as good a preconditioner as P was, however large the terms are.
    """

    def __init__(
        self, inverse: LinearOperator, terms: LineTerms, overlaps: Any = None, _team: Team = ALONE
    ) -> None:
        super().__init__(terms.dimsd, "InverseWithTerms")
        self.inverse = inverse
        self._terms = terms
        self._core: _EachLine | _AllLines
        if overlaps is None:
            self._core = _EachLine(overlaps_on_lines(terms, inverse))
        else:
            self._core = _AllLines(overlaps, _team.gather(terms.dims[0]), _team)
        if terms.balance is not None:
            # The direction in which the coefficients give way to it most cheaply.
            self._towards_balance = self._core.solve(terms.balance.weights)

    @property
    def log_determinant(self) -> float:
        """That of ``A + U Uᵀ``."""
        return float(self.inverse.log_determinant) + self._core.log_determinant

    def coefficients(self, x: Floats) -> Floats:
        """The most probable coefficients behind pixels ``x`` of covariance ``A + U Uᵀ``.

        Parameters
        ----------
        x : ndarray, shape (n_pixels,)
            The pixels' values.
        """
        best = self._core.solve(self._terms.backward(self.inverse.matvec(x)))
        balance = self._terms.balance
        return best if balance is None else balance.imposed(best, self._towards_balance)

    def forward(self, x: Floats) -> Floats:
        fitted = self._terms.forward(self.coefficients(x))
        return np.asarray(self.inverse.matvec(np.subtract(x, fitted, out=fitted)))


def overlaps_on_lines(terms: LineTerms, operator: LinearOperator) -> Floats:
    """``Uᵀ operator U`` as one small matrix for each line, if the operator keeps lines apart."""
    return np.stack([terms.backward(operator.matvec(shape)) for shape in terms.shapes], axis=1)


class _EachLine:
    def __init__(self, overlaps: Floats) -> None:
        core = (overlaps + overlaps.mT) / 2 + np.eye(overlaps.shape[1])
        self._inverse = np.linalg.inv(core)
        self.log_determinant = float(np.linalg.slogdet(core)[1].sum())

    def solve(self, rhs: Floats) -> Floats:
        return np.asarray(np.einsum("lij,lj->li", self._inverse, rhs))


class _AllLines:
    """The terms are few beside the pixels, so every rank solves for all of them."""

    def __init__(self, overlaps: Any, n_lines: list[int], team: Team) -> None:
        self._core = sparse.csc_array(overlaps + sparse.eye_array(overlaps.shape[0]))
        self._n_lines, self._team = n_lines, team

    @functools.cached_property
    def _factor(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self._core, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._factor.U.diagonal())).sum())

    def solve(self, rhs: Floats) -> Floats:
        every = self._team.stack(rhs, self._n_lines)
        first = sum(self._n_lines[: self._team.rank])
        return np.asarray(
            self._factor.solve(every.ravel()).reshape(every.shape)[first:][: len(rhs)]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}
