import numpy as np
import pytest
from scipy import linalg
from sklearn.linear_model import LinearRegression

from darts_cnc._numerics.loops import factorise, substitute
from darts_cnc._numerics.regression import fit_joint
from tests.numerics.test_products import explicit


def test_batched_cholesky_solves():
    rng = np.random.default_rng(0)
    a, sides = rng.standard_normal((4, 20, 7)), rng.standard_normal((4, 2, 7))
    matrices = a.swapaxes(1, 2) @ a
    expected = np.linalg.solve(matrices, sides.swapaxes(1, 2)).swapaxes(1, 2)
    factorise(matrices)
    substitute(matrices, sides)
    np.testing.assert_allclose(sides, expected)


@pytest.mark.parametrize("case", ["plain", "duplicate", "constant", "few rows"])
def test_least_squares_equals_scikit_learn(case):
    x = np.random.default_rng(0).standard_normal((3, 9 if case == "few rows" else 80)) + 5
    x[1] = {"duplicate": x[0], "constant": 0.1}.get(case, x[1])
    lags, ahead, origins = np.array([-4, -2, -1]), np.array([0]), range(4, x.shape[1])
    coefs, intercepts = fit_joint(x, lags, ahead, np.arange(3))
    expected = LinearRegression().fit(explicit(x, lags, origins), explicit(x, ahead, origins))
    np.testing.assert_allclose(
        coefs[:, :, 0].swapaxes(1, 2).reshape(3, 9), expected.coef_, atol=1e-9
    )
    np.testing.assert_allclose(intercepts[:, 0], expected.intercept_, atol=1e-8)


def test_least_squares_survives_an_svd_that_does_not_converge(monkeypatch):
    x = np.random.default_rng(0).standard_normal((1, 50)).repeat(2, 0)
    arguments, lstsq = (x, np.array([-1]), np.array([0]), np.arange(2)), linalg.lstsq
    expected = fit_joint(*arguments)[0]

    def failing(*args, lapack_driver=None):
        if lapack_driver is None:
            raise linalg.LinAlgError
        return lstsq(*args, lapack_driver=lapack_driver)

    monkeypatch.setattr(linalg, "lstsq", failing)
    np.testing.assert_allclose(fit_joint(*arguments)[0], expected)
