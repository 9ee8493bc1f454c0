# Your own linear problem; see docs/your-problem.md.
defaults:
  - files_schema

path: ??? # one container, or a folder with a file for each array
max_entries: 100000000 # a file that declares a larger size is refused
decimal: null # point or comma, for a table that could be either
missing: refuse # or ignore: a NaN or a gap in g is then a datum that is missing
triangle: null # symmetric or hermitian, for half of a FreeFEM matrix that could be either
columns: null # the names of the data's columns in g's table, as in [value]
noise_columns: null # those of their standard deviations
loss: null # or huber, for data with outliers
# names.covariance=NAME reads the covariance of the noise.
# names.A=K reads A from K, and so for B, M, F, P, C, f, H, g, weights, sigma0 and sigma_exact.
