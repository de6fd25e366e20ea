"""The information matrix, with room for one intercept per set."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from bayesepi.arrays import Array

# Curvature below this share of the diagonal is rounding error.
_FLAT = 1e-14


class Information:
    """Minus a Hessian: `[[head, cross], [cross.T, diag(tail)]]`.

    The tail belongs to nuisance parameters that do not interact, so every operation is linear in
    their number. Where the matrix is not positive definite, `solve` uses the absolute value of
    its curvature, which always points uphill.
    """

    def __init__(self, head: Array, cross: Array | None = None, tail: Array | None = None) -> None:
        self.head = head
        self.cross = np.empty((len(head), 0)) if cross is None else cross
        self.tail = np.empty(0) if tail is None else np.maximum(tail, 1e-300)

    @cached_property
    def regression(self) -> Array:
        """How far each nuisance parameter falls when a head parameter rises by one."""
        return self.cross / self.tail

    @cached_property
    def reduced(self) -> Array:
        """Information on the head once the nuisance parameters are maximised out."""
        return self.head - self.regression @ self.cross.T if self.tail.size else self.head

    @cached_property
    def _cholesky(self) -> Array | None:
        if not len(self.head):
            return self.head
        lower, failed = dpotrf(self.reduced, lower=True)
        if failed or not (lower.diagonal() ** 2 > _FLAT * self.reduced.diagonal()).all():
            return None
        return lower

    @property
    def positive_definite(self) -> bool:
        return self._cholesky is not None

    @cached_property
    def root(self) -> Array:
        """A matrix R with `R @ R.T` equal to the covariance of the head."""
        if not len(self.head):
            return self.head
        if self._cholesky is not None:
            return dtrtri(self._cholesky, lower=True)[0].T
        matrix = np.nan_to_num(self.reduced, posinf=0, neginf=0)
        diagonal = np.abs(matrix.diagonal())
        scale = np.sqrt(np.maximum(diagonal, _FLAT * diagonal.max() + 1e-200))
        curvature, axes = np.linalg.eigh(matrix / scale / scale[:, None])
        return axes / np.sqrt(np.maximum(np.abs(curvature), _FLAT)) / scale[:, None]

    @cached_property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    def log_determinant(self) -> float:
        if self._cholesky is None:
            return -np.inf
        tail = np.log(self.tail).sum() if self.tail.size else 0.0
        return float(2 * np.log(self._cholesky.diagonal()).sum() + tail)

    def dot(self, vector: Array) -> Array:
        if not self.tail.size:
            return self.head @ vector
        top, rest = self._split(vector)
        return np.concatenate(
            [self.head @ top + self.cross @ rest, top @ self.cross + self.tail * rest]
        )

    def solve(self, vector: Array) -> Array:
        if not self.tail.size:
            return self.root @ (vector @ self.root)
        top, rest = self._split(vector)
        top = self.root @ ((top - self.regression @ rest) @ self.root)
        return np.concatenate([top, rest / self.tail - top @ self.regression])

    def unwhiten(self, white: Array) -> Array:
        """Turn standard normal vectors (last axis) into ones with the inverse as covariance."""
        if not self.tail.size:
            return white @ self.root.T
        top, rest = self._split(white)
        top = top @ self.root.T
        return np.concatenate([top, rest / np.sqrt(self.tail) - top @ self.regression], axis=-1)

    def whiten_gradient(self, gradient: Array) -> Array:
        """The chain rule through `unwhiten`."""
        if not self.tail.size:
            return gradient @ self.root
        top, rest = self._split(gradient)
        top = (top - self.regression @ rest) @ self.root
        return np.concatenate([top, rest / np.sqrt(self.tail)])

    def plus(self, head: Array, tail: Array | float = 0.0) -> "Information":
        return Information(self.head + head, self.cross, self.tail + tail)

    def transformed(self, jacobian: Array) -> "Information":
        """The information on new head parameters; `jacobian` is d(old) / d(new)."""
        return Information(jacobian.T @ self.head @ jacobian, jacobian.T @ self.cross, self.tail)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[..., : len(self.head)], vector[..., len(self.head) :]
