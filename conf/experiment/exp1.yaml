# @package _global_
# Noise-free data: the default cavity. The paper's tau = 2 and 2.5 correspond to 0.78 and 0.975
# of the limit of gradient descent; see docs/experiments.md.
solver:
  k: 3
  tau: 0.78
  tau_unit: tau_gd
steps: 300
tol: 0
