# @package _global_
# The norm of B: experiment 3 with twice its delta.
defaults:
  - exp3
  - _self_

problem:
  delta: 0.02
