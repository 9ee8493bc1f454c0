"""Writes arrays as other programs do, from their format descriptions."""

import gzip
import io

import numpy as np
import scipy.io
import scipy.sparse as sp


def number(x):
    x = x.item()
    return f"({x.real!r},{x.imag!r})" if isinstance(x, complex) else repr(x)


def triplets(a, first):
    a = sp.coo_array(a)
    entries = zip(a.row + first, a.col + first, a.data, strict=True)
    return "".join(f"{i:>10} {j:>9} {number(x)}\n" for i, j, x in entries)


def freefem_coo(a, half=0, first=0):
    a = np.tril(a) if half else a
    sizes = f"{a.shape[0]} {a.shape[1]} {np.count_nonzero(a)} {half} {first} 0 0 \n"
    header = "#  HashMatrix Matrix (COO) 0x1\n#    n  m  nnz  half  fortran  state  \n"
    return (header + sizes + triplets(a, first)).encode()


def freefem_morse(a, half=0):
    a = np.tril(a) if half else a
    sizes = f"{a.shape[0]} {a.shape[1]} {half}  {np.count_nonzero(a)}\n"
    return ("# Sparse Matrix (Morse)  0x1\n# sizes\n# entries\n" + sizes + triplets(a, 1)).encode()


def freefem_array(a):
    lines = a if a.ndim == 2 else [a[i : i + 5] for i in range(0, len(a), 5)]
    body = "".join("\t " + " ".join(map(number, line)) + "\n" for line in lines)
    return (" ".join(map(str, a.shape)) + "\t\n" + body + "\t").encode()


def octave(a, sparse=False):
    kind = "sparse " * sparse + "complex " * np.iscomplexobj(a) + "matrix"
    header = f"# Created by Octave\n# name: x\n# type: {kind}\n"
    header += f"# nnz: {np.count_nonzero(a)}\n" * sparse
    header += f"# rows: {a.shape[0]}\n# columns: {a.shape[1]}\n"
    body = triplets(a, 1) if sparse else "".join(f" {' '.join(map(number, x))}\n" for x in a)
    return (header + body + "\n\n").encode()


def through(write):
    def to_bytes(a):
        file = io.BytesIO()
        write(file, a)
        return file.getvalue()

    return to_bytes


def matlab_73(file, variables):
    import h5py

    def numbers(x):
        if not np.iscomplexobj(x):
            return x
        return np.ascontiguousarray(x).view([("real", float), ("imag", float)])

    def put(group, name, a):
        if isinstance(a, list):
            cells = group.file.require_group("#refs#")
            references = [[put(cells, f"{name}{i}", x).ref] for i, x in enumerate(a)]
            node = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        elif sp.issparse(a):
            a, node = sp.csc_array(a), group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(a.shape[0])
            node["jc"] = a.indptr.astype(np.uint64)
            if a.nnz:
                node["data"], node["ir"] = numbers(a.data), a.indices.astype(np.uint64)
        else:
            node = group.create_dataset(name, data=numbers(a.T))
        node.attrs["MATLAB_class"] = np.bytes_("cell" if isinstance(a, list) else "double")
        return node

    with h5py.File(file, "w", userblock_size=512) as root:
        for name, a in variables.items():
            put(root, name, a)


TEXT = {
    "freefem coo": freefem_coo,
    "freefem coo from 1": lambda a: freefem_coo(a, first=1),
    "freefem morse": freefem_morse,
    "freefem array": freefem_array,
    "octave": octave,
    "octave sparse": lambda a: octave(a, sparse=True),
    "market": through(lambda file, a: scipy.io.mmwrite(file, sp.coo_array(a))),
    "market array": through(scipy.io.mmwrite),
    "blanks": through(np.savetxt),
    "csv": through(lambda file, a: np.savetxt(file, a, delimiter=",")),
}
BINARY = {
    "gzip": lambda a: gzip.compress(TEXT["market"](a), mtime=0),
    "npy": through(np.save),
    "npz": through(lambda file, a: np.savez_compressed(file, x=a)),
    "sparse npz": through(lambda file, a: sp.save_npz(file, sp.csr_array(a))),
    "v4": through(lambda file, a: scipy.io.savemat(file, {"x": a}, format="4")),
    "v4 sparse": through(
        lambda file, a: scipy.io.savemat(file, {"x": sp.coo_array(a)}, format="4")
    ),
    "v5": through(lambda file, a: scipy.io.savemat(file, {"x": a})),
    "v5 sparse": through(lambda file, a: scipy.io.savemat(file, {"x": sp.csc_array(a)})),
    "v7": through(lambda file, a: scipy.io.savemat(file, {"x": a}, do_compression=True)),
    "v7.3": through(lambda file, a: matlab_73(file, {"x": a})),
    "v7.3 sparse": through(lambda file, a: matlab_73(file, {"x": sp.csc_array(a)})),
}
ALL = TEXT | BINARY
