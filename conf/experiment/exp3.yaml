# @package _global_
# The size of the mesh: 70,000 unknowns, or 128,000 with h = 0.0106, and data from 158,000.
problem:
  h: 0.01433
  data_h: 0.00957
  random_medium: false
  n_g: 12
  noise: 0.03
  squares:
    count: 5
    radius: 1.75
solver:
  k: 2
  tau: 2.0
  alpha: 2e-4
steps: 200
tol: 0
