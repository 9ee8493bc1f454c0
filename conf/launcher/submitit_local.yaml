# @package _global_
# The SLURM launcher's code path, on this machine.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    cpus_per_task: 1
  sweeper:
    max_batch_size: ${torchshot.cores:} # it would otherwise start every job at once
