# @package _global_
# Noisy data, and ten times more unknowns than data. The paper also takes noise = 0.03 and 0.05,
# both with alpha = 2e-4, and all three with alpha = 0.
problem:
  h: 0.0505
  n_g: 12
  noise: 0.01
  squares:
    side: 0.6666666666666666
    radius: 1.0
    divisions: 11
solver:
  k: 3
  tau: 4.7
  alpha: 1e-4
steps: 200
tol: 0
