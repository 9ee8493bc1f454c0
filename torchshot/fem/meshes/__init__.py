"""Readers of mesh files. Each gives a `meshio.Mesh`, which `fem.read_mesh` converts."""
