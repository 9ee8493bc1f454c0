defaults:
  - one_shot_schema

k: 3 # inner steps in each outer step
tau: auto # or a number; auto is the fastest step up to 0.9 of the stability limit
alpha: 0.0 # Tikhonov weight
scheme: semi_implicit # or explicit
start: zero # or exact: solve for the first u and p
