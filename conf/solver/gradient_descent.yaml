defaults:
  - gradient_descent_schema

tau: auto # or a number; auto is the fastest step up to 0.9 of the stability limit
alpha: 0.0 # Tikhonov weight
scheme: semi_implicit # or explicit
