# `ts.track`, for a Case with `frames`; see docs/tracking.md. It reads the same keys as solver=auto.
defaults:
  - auto
  - _self_

method: track
