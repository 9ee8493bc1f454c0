defaults:
  - solver_schema

method: one_shot
k: 3 # inner steps in each outer step, or auto
tau: auto # or a number; auto is the fastest step up to 0.9 of the stability limit
tau_unit: absolute # or tau_gd or tau_critical: a number in tau is then a fraction of that limit
alpha: 0.0 # Tikhonov weight
scheme: semi_implicit # or explicit
start: zero # or exact: solve for the first u and p

# The rest goes beyond the paper; see docs/one-shot.md.
inner: stationary # or cg or gmres
preconditioner: default # the problem's own; or float32, jacobi, multigrid, schwarz or file.py:function
parts: 4 # of schwarz
overlap: 1

update: plain # or momentum or lbfgs, or your own as file.py:Class
update_args: {} # of your own update, as in +solver.update_args.NAME=VALUE
momentum: 0.5
memory: 10 # of lbfgs
metric: identity # or gauss_newton: a fixed preconditioner on sigma
damping: 1e-6 # of gauss_newton, relative to its largest eigenvalue

prior: tikhonov # or h1, tv or matern, or your own as file.py:Class
prior_args: {} # of your own prior
prior_mean: 0 # a number, or sigma0
smoothing: 0.01 # of tv
std: 1.0 # of matern
length: null # of matern; null is a quarter of the mesh's extent
lower: null # bounds on sigma
upper: null

gigabytes: 2.0 # for the Jacobian of solver=auto
