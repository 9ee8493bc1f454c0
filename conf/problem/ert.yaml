# @package _global_
# A resistivity profile, from a file in the unified data format; see docs/ert.md.
defaults:
  - /problem/ert_schema@problem
  - _self_
  - override /solver: auto

problem:
  data: null # a file such as profile.ohm; with none, a survey is simulated
  relative_error: 0.03 # of a reading for which the file has no err,
  absolute_error: 0.0 # to which so many ohms are added
  file_errors: true # false uses those two for every reading
  vertical_weight: 0.5 # on the slope of log resistivity; less lets it form layers
  outlier: 7.0 # a misfit of more than so many errors is weighted down; null for least squares
  simulation:
    seed: 0
    electrodes: 32
    noise: 0.03

solver:
  alpha: discrepancy
tol: 1e-3
