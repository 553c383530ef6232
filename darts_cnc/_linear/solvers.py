"""Positive definite systems by Cholesky: many small ones at once, or one large one."""

import numpy as np

from darts_cnc._runtime.compiled import compiled, compiled_sums


@compiled_sums
def factorise(matrices: np.ndarray) -> np.ndarray:
    """Overwrite each lower triangle with its Cholesky factor. Returns each smallest pivot."""
    smallest = np.empty(matrices.shape[0])
    for k in range(matrices.shape[0]):
        smallest[k] = np.inf
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                rest = matrices[k, i, j]
                for c in range(j):
                    rest -= matrices[k, i, c] * matrices[k, j, c]
                if j < i:
                    matrices[k, i, j] = rest / matrices[k, j, j]
                else:
                    smallest[k] = rest if rest < smallest[k] else smallest[k]
                    matrices[k, i, i] = np.sqrt(rest) if rest > 0 else np.inf
    return smallest


@compiled_sums
def substitute(factors: np.ndarray, rhs: np.ndarray) -> None:
    """Overwrite ``rhs`` (n, H, F) with the solutions, given the factors from `factorise`."""
    n, horizon, size = rhs.shape
    for k in range(n):
        for h in range(horizon):
            for i in range(size):
                rest = rhs[k, h, i]
                for c in range(i):
                    rest -= factors[k, i, c] * rhs[k, h, c]
                rhs[k, h, i] = rest / factors[k, i, i]
            for i in range(size - 1, -1, -1):
                solved = rhs[k, h, i] = rhs[k, h, i] / factors[k, i, i]
                for c in range(i):
                    rhs[k, h, c] -= factors[k, i, c] * solved


@compiled
def inverted(matrices: np.ndarray) -> np.ndarray:
    """Invert matrices (n, F, F) without pivoting. Each is positive definite up to column scales."""
    out = matrices.copy()
    size, row = out.shape[1], np.empty(out.shape[1])
    for k in range(out.shape[0]):
        for j in range(size):
            pivot, out[k, j, j] = 1 / out[k, j, j], 1.0
            for c in range(size):
                row[c] = out[k, j, c] * pivot
            for i in range(size):
                factor, out[k, i, j] = out[k, i, j], 0.0
                for c in range(size):
                    out[k, i, c] -= factor * row[c]
            for c in range(size):
                out[k, j, c] = row[c]
    return out


class Cholesky:
    """The factor of one large matrix. If that is not positive definite, each solution is zero."""

    def __init__(self, matrix: np.ndarray) -> None:
        try:
            # NumPy's routine releases the GIL, and SciPy's does not.
            self._factor = np.ascontiguousarray(np.linalg.cholesky(matrix))
            self.smallest_pivot = self._factor.diagonal().min(initial=np.inf) ** 2
        except np.linalg.LinAlgError:
            self.smallest_pivot = 0.0

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solutions for right sides of shape (k, F)."""
        if not self.smallest_pivot:
            return np.zeros_like(rhs)
        solution = np.array(rhs, order="C")
        substitute(self._factor[None], solution[None])
        return solution


def solve_positive(matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the solution, and the smallest pivot."""
    factor = Cholesky(matrix)
    return factor.solve(rhs), factor.smallest_pivot
