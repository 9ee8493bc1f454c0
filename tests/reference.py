"""Dense NumPy versions of the method, written from its equations and using none of torchshot."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


def draw(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def adjoint(matrix):
    return matrix.conj().T


@dataclass
class Dense:
    B: np.ndarray
    M: list
    H: np.ndarray
    g: np.ndarray
    F: np.ndarray

    @classmethod
    def random(cls, seed, n=7, n_sigma=3, n_g=4, sources=2, rho=0.6, is_complex=False, skew=1.0):
        """A problem with a non-normal B (more so with `skew`), scaled so that ‖K‖ = 1."""
        rng = np.random.default_rng(seed)
        B = draw(rng, (n, n), is_complex)
        B = np.triu(B) + np.tril(B, -1) / skew
        problem = cls(
            B * rho / abs(np.linalg.eigvals(B)).max(),
            [draw(rng, (n, n_sigma), is_complex) for _ in range(sources)],
            draw(rng, (n_g, n), is_complex),
            draw(rng, (n_g, sources), is_complex),
            draw(rng, (n, sources), is_complex),
        )
        problem.H /= np.linalg.norm(problem.K, 2)
        return problem

    @property
    def arrays(self):
        return {"B": self.B, "M": self.M, "H": self.H, "g": self.g, "F": self.F}

    def splitting(self, P):
        """Sparse matrices of a splitting with these B, M and F."""
        A, C = P - P @ self.B, [sp.csr_array(P @ M) for M in self.M]
        P_sparse, H = sp.csr_array(P), sp.csr_array(self.H)
        return {"A": sp.csr_array(A), "P": P_sparse, "C": C, "H": H, "g": self.g, "f": P @ self.F}

    def resolve(self, x):
        return np.linalg.solve(np.eye(len(self.B)) - self.B, x)

    @property
    def K(self):
        K = np.vstack([self.H @ self.resolve(M) for M in self.M])
        return np.vstack([K.real, K.imag])

    def tikhonov(self, alpha):
        data = (self.g - self.H @ self.resolve(self.F)).T.ravel()
        n = self.K.shape[1]
        system = np.vstack([self.K, np.sqrt(alpha) * np.eye(n)])
        return np.linalg.lstsq(system, np.concatenate([data.real, data.imag, np.zeros(n)]))[0]

    def load(self, sigma):
        return np.stack([M @ sigma for M in self.M], 1) + self.F

    def exact(self, sigma):
        u = self.resolve(self.load(sigma))
        pull = adjoint(self.H) @ (self.H @ u - self.g)
        return u, np.linalg.solve(np.eye(len(u)) - adjoint(self.B), pull)

    def cost(self, sigma, alpha=0.0):
        residual = self.H @ self.exact(sigma)[0] - self.g
        return (np.linalg.norm(residual) ** 2 + alpha * sigma @ sigma) / 2

    def gradient(self, p):
        return sum(adjoint(M) @ column for M, column in zip(self.M, p.T, strict=True)).real

    def step(self, sigma, u, p, k, tau, alpha, scheme):
        """One outer step; gradient descent if k is None."""
        if scheme == "explicit":
            sigma = sigma - tau * self.gradient(p) - tau * alpha * sigma
        else:
            sigma = (sigma - tau * self.gradient(p)) / (1 + tau * alpha)
        if k is None:
            return sigma, *self.exact(sigma)
        for _ in range(k):
            u, p = (
                self.B @ u + self.load(sigma),
                adjoint(self.B) @ p + adjoint(self.H) @ (self.H @ u - self.g),
            )
        return sigma, u, p

    def run(self, sigma, steps, k, tau, alpha=0.0, scheme="semi_implicit", exact_start=False):
        state = (sigma, *(self.exact(sigma) if exact_start or k is None else [0 * self.F] * 2))
        for _ in range(steps):
            state = self.step(*state, k, tau, alpha, scheme)
            yield state


def gap(found, wanted):
    """The relative distance between two arrays or tensors."""
    found, wanted = (x.numpy(force=True) if hasattr(x, "numpy") else x for x in (found, wanted))
    assert np.shape(found) == np.shape(wanted)
    return np.linalg.norm(np.subtract(found, wanted)) / max(np.linalg.norm(wanted), 1e-300)


def grid_matrix(side, shift=0.0, drift=0.0):
    """The five-point Laplacian, less `shift`, with a convection term."""
    line = sp.diags_array([-1 - drift, 2, -1 + drift], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line) - shift * sp.eye_array(side**2))


def real_form(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def block_matrix(dense, k, tau, alpha=0.0, scheme="semi_implicit"):
    """The paper's iteration matrix on (p, u, σ), from the definitions of T_k, U_k and X_k."""
    each = np.eye(len(dense.M))
    B, H, M = np.kron(each, dense.B), np.kron(each, dense.H), np.vstack(dense.M)
    if np.iscomplexobj(B):
        B, H, M = real_form(B), real_form(H), np.vstack([M.real, M.imag])
    powers = [np.linalg.matrix_power(B, j) for j in range(k + 1)]
    T = sum(powers[:k])
    U = sum(powers[k - 1 - j].T @ H.T @ H @ powers[j] for j in range(k))
    X = sum((powers[k - 1 - j].T @ H.T @ H @ sum(powers[:j]) for j in range(1, k)), 0 * B)
    c = 1 / (1 + tau * alpha)
    keep, move = (1 - tau * alpha, tau) if scheme == "explicit" else (c, c * tau)
    return np.block(
        [
            [powers[k].T - move * X @ M @ M.T, U, keep * X @ M],
            [-move * T @ M @ M.T, powers[k], keep * T @ M],
            [-move * M.T, 0 * M.T, keep * np.eye(M.shape[1])],
        ]
    )


def radius(*arguments):
    return abs(np.linalg.eigvals(block_matrix(*arguments))).max()


def searched_limit(dense, k, alpha=0.0, scheme="semi_implicit"):
    """The first unstable step, by a scan and then bisection on dense eigenvalues."""
    low, high = 0.0, 1e-5
    while radius(dense, k, high, alpha, scheme) <= 1 + 1e-9:
        low, high = high, high * 1.15
        if high > 1e5:
            return np.inf
    for _ in range(20):
        middle = (low + high) / 2
        stable = radius(dense, k, middle, alpha, scheme) <= 1 + 1e-9
        low, high = (middle, high) if stable else (low, middle)
    return high
