"""Checks of a problem's adjoint."""

from torchshot.analysis.gradients import check_gradient, taylor_test

__all__ = ["check_gradient", "taylor_test"]
