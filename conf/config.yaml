defaults:
  - schema
  - _self_
  - solver: one_shot
  - problem: cavity # after the solver, as a problem may bring settings for it
  - optional tuned: ${problem}_${solver} # settings that this solver needs on this problem, if any
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

steps: 1000 # the most outer steps
tol: null # null: 1e-8 in float64, 1e-5 in float32; 0 makes every step
discrepancy: null # stop once the norm of the misfit is this small
dtype: float64 # or float32
device: cpu
backend: native # or torch_sparse
exact_every: 50 # steps between exact costs, which need a solve; 0 for none
check_gradient: false # check the adjoint against autograd before the run
diagnostics: "on" # off skips all optional analysis and pictures; full spares no cost
checkpoint:
  every: 100 # steps; there is always one at the end, and on SIGINT or SIGTERM
sample: # draws from the posterior after a run of solver=auto; see docs/sampling.md
  draws: 0 # for each chain; 0 for none
  chains: 4
  seed: 0
resume: null # a run's folder, to go on with it
rank_timeout: 1800 # under torchrun, the seconds that a rank waits for the others

output: null # for python -m torchshot.export: the file to write
analyze: # for python -m torchshot.analyze
  k_max: 10
  tau_points: 60 # rows in the map of rates

hydra:
  help:
    app_name: torchshot
    header: |
      torchshot [train | analyze | export] [key=value ...]    or    python -m torchshot.train ...
      torchshot report SWEEP_FOLDER
      The keys below follow the choices given, as in `problem=files --help`.
      docs/reference.md explains every key.
  output_subdir: null # the run writes config.yaml itself
  job:
    chdir: false
  run:
    dir: ${torchshot.fresh:outputs,${resume}}
  sweep:
    dir: ${torchshot.fresh:multirun}
    subdir: ${torchshot.job:} # what varies, such as k=3,tau=4.5
  callbacks:
    planner:
      _target_: torchshot.runs.sweep.Planner
