# The paper's Helmholtz cavity, as in its first experiment. The wavelength is 1.
defaults:
  - cavity_schema

radius: 2.0
omega: 6.283185307179586
background: 1.0 # the conductivity is background + delta * sigma_r
delta: 0.01
random_medium: true # sigma_r is uniform on [0, 1] in each triangle; false makes it 1

squares: # the support of sigma
  count: 3
  side: 0.25
  radius: 1.5 # of the circle through their centres
  angle: 90.0 # of the first centre, in degrees
  divisions: 1 # the mesh for sigma: 2 * divisions^2 triangles in each square

sources:
  count: 6
  offset: 0.25 # distance from the boundary
  angle: 0.0

h: 0.05 # the mesh for u
data_h: null # make the data on another mesh
n_g: 125 # the boundary mesh for g: its nodes

sigma_exact: 10.0
sigma0: 12.0
noise: 0.0 # relative and uniform: 0.03 is 3%
seed: 0
