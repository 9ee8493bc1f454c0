"""Orders and partitions of a graph: by METIS, or by SciPy where pymetis has no wheel."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from torchshot.linalg.operator import Array


def graph_of(matrix: sp.csr_array) -> sp.csr_array:
    """The pattern, made symmetric, without its diagonal."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    pattern = sp.csr_array((rows != matrix.indices, matrix.indices, matrix.indptr), matrix.shape)
    return pattern + pattern.T  # A sum leaves out its zeros.


def elimination_order(graph: sp.csr_array) -> Array:
    """One with little fill, for a symmetric `graph` with no diagonal."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    if metis := _metis():
        adjacency = metis.CSRAdjacency(graph.indptr, graph.indices)
        return np.asarray(metis.nested_dissection(adjacency=adjacency)[0])
    return minimum_degree_order(graph)


def minimum_degree_order(graph: sp.csr_array) -> Array:
    """SciPy offers it only as part of a factorisation. This one drops all that it can."""
    matrix = sp.csc_array(laplacian(graph.astype(float)) + sp.eye_array(graph.shape[0]))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(matrix, drop_tol=1, diag_pivot_thresh=0, **options).perm_c)


def partition(graph: sp.csr_array, parts: int) -> Array:
    """The part of each node. The parts are of like size, with few edges between them."""
    if metis := _metis():
        adjacency = metis.CSRAdjacency(graph.indptr, graph.indices)
        return np.asarray(metis.part_graph(parts, adjacency=adjacency).vertex_part)
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return rank * parts // len(rank)


def _metis() -> Any:
    try:
        return importlib.import_module("pymetis")
    except ImportError:
        return None
