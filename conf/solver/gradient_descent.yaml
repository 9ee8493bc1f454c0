defaults:
  - gradient_descent_schema

tau: 4.5
alpha: 0.0 # Tikhonov weight
scheme: semi_implicit # or explicit
