defaults:
  - solver_schema

method: one_shot
k: 3 # inner steps in each outer step
tau: auto # or a number; auto is the fastest step up to 0.9 of the stability limit
tau_unit: absolute # or tau_gd or tau_critical: a number in tau is then a fraction of that limit
alpha: 0.0 # Tikhonov weight
scheme: semi_implicit # or explicit
start: zero # or exact: solve for the first u and p
