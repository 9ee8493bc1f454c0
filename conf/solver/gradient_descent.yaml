# Solves exactly, so k and start have no effect. They are accepted, so that one sweep or
# experiment can serve both methods.
defaults:
  - one_shot
  - _self_

method: gradient_descent
