# @package _global_
# A log-coefficient in a 3D diffusion equation, with solver settings that suit it.
defaults:
  - /problem/diffusion_schema@problem
  - _self_

problem:
  n: 18 # intervals along each axis; 60 gives 205,379 unknowns
  cells: 6 # of sigma, along each axis
  sensors: 9 # along each axis
  contrast: 1.0
  noise: 0.0
  seed: 0
  drift: 0.6 # multigrid is set up anew once sigma has moved this far
  tolerance: null # of exact solves; null is near rounding

solver:
  k: 2
  start: exact # from zero, the first gradients would throw sigma far off
  inner: cg
  update: lbfgs
  prior: h1
  alpha: 1e-7
steps: 200
tol: 1e-5
