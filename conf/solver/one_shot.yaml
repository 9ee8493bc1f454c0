defaults:
  - one_shot_schema

k: 3 # inner steps in each outer step
tau: 4.5
alpha: 0.0 # Tikhonov weight
scheme: semi_implicit # or explicit
start: zero # or exact: solve for the first u and p
