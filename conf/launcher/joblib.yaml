# @package _global_
# A sweep's jobs in parallel on this machine. joblib divides the cores' threads among them.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1 # one for each core
    batch_size: 1
