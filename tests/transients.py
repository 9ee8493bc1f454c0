"""What the tests of time stepping share."""

import numpy as np
import skfem

LINE = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2())
ORDERS = {"euler": 1, "bdf2": 2, "midpoint": 2}


def grid(steps, is_even):
    """The uneven steps alternate in length, and also grow."""
    s = np.linspace(0, 1, steps + 1)
    s[1:-1:2] += 0 if is_even else 0.25 / steps
    return s if is_even else (s + s**2) / 2


def decay(u, v, w):
    return (w.u_t + w.sigma * u) * v
