import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator

import torchshot as ts
from reference import Dense, adjoint, grid_matrix
from torchshot.analysis import check_gradient, taylor_test

SIGMA = [1.0, -2.0, 0.5]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rho", [0.3, 0.99])
def test_a_right_adjoint_passes(rho, is_complex, dtype, backend):
    arrays = Dense.random(0, n=9, rho=rho, is_complex=is_complex).splitting(
        grid_matrix(3, drift=0.3).toarray()
    )
    problem = ts.LinearProblem.from_splitting(**arrays, backend=backend, dtype=dtype)
    assert check_gradient(problem, SIGMA)
    assert taylor_test(problem, SIGMA).order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("name", ["B", "M", "H"])
@pytest.mark.parametrize("wrong", [lambda a: a.T, lambda a: 1.001 * adjoint(a)])
def test_an_operator_with_a_wrong_adjoint_fails(name, wrong):
    arrays = Dense.random(0, sources=1, is_complex=True).arrays
    a = arrays[name][0] if name == "M" else arrays[name]
    arrays[name] = LinearOperator(a.shape, lambda x: a @ x, lambda y: wrong(a) @ y)
    problem = ts.LinearProblem(**arrays)
    assert not check_gradient(problem, SIGMA)
    assert not taylor_test(problem, SIGMA)


def test_a_problem_with_a_wrong_adjoint_equation_fails():
    class Untransposed(ts.LinearProblem):
        def iterate(self, fields, sigma, k):
            inner = super().iterate(fields, sigma, k)
            return inner._replace(gradient=inner.gradient.flip(0))

    problem = Untransposed(**Dense.random(0).arrays)
    assert not check_gradient(problem, SIGMA)
    assert taylor_test(problem, SIGMA).order == pytest.approx(1, abs=0.1)


def test_a_check_with_nothing_to_compare_is_refused():
    problem = ts.LinearProblem(np.eye(12, k=-1), np.eye(12, 1), np.eye(12)[-1:], [3.0])
    with pytest.raises(ts.InputError, match="more steps"):
        check_gradient(problem, [0.0], steps=5)
    assert check_gradient(problem, [0.0], steps=12)
