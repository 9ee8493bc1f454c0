"""Files as other programs really write them: with comments, gaps and older formats."""

import io
import re
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from formats import writers

DATA = Path(__file__).parent / "data"
MARKET = b"%%MatrixMarket matrix coordinate real general\n"


def version_4(name, table, is_sparse=False, order="<"):
    """One array of a MATLAB version 4 file. A sparse one ends with a row that holds its shape."""
    table = np.array(table, f"{order}f8")
    code = 1000 * (order == ">") + 2 * is_sparse
    header = struct.pack(f"{order}5i", code, *table.shape, 0, len(name) + 1)
    return header + name + b"\0" + table.tobytes("F")


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (path := tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        value = ts.formats.read(path, **options)
        return value.toarray() if sp.issparse(value) else value

    return read


@pytest.mark.parametrize(
    "comments", ["% name: a/b\n", "# name: run\n# type: voltage\n", "# from SciPy (COO)\n"]
)
def test_a_comment_is_no_signature(comments, read):
    assert read(comments + "1.5,2\n").tolist() == [[1.5, 2]]
    assert read(MARKET + comments.replace("#", "%").encode() + b"1 1 1\n1 1 2\n").tolist() == [[2]]


def test_a_container_without_arrays_is_refused(read):
    scipy.io.savemat(file := io.BytesIO(), {})
    with pytest.raises(ts.InputError, match="no arrays"):
        read(file.getvalue())


@pytest.mark.parametrize("write", [writers.freefem_coo, writers.freefem_morse])
def test_half_of_a_complex_freefem_matrix(write, read):
    lower = np.array([[1, 0], [2 + 3j, 1]])
    symmetric, hermitian, damped = lower + lower.T, lower + lower.conj().T, 1j * np.eye(2)
    assert np.array_equal(read(write(symmetric + damped, 1)), symmetric + damped)
    assert np.array_equal(read(write(symmetric, 2)), symmetric)
    assert np.array_equal(read(write(symmetric, 1), triangle="symmetric"), symmetric)
    assert np.array_equal(read(write(hermitian, 1), triangle="hermitian"), hermitian)
    with pytest.raises(ts.InputError, match="symmetric or Hermitian"):
        read(write(symmetric, 1))


def cells(values, gap, separator=",", mark="."):
    texts = [[gap if np.isnan(x) else str(x).replace(".", mark) for x in row] for row in values]
    return [separator.join(row) for row in texts]


def named(values, form, separator):
    return separator.join(form.format(j) for j in range(values.shape[1]))


DIALECTS = {
    "pandas": lambda g: [
        "," + named(g, "{}", ","),
        *(f"{i},{row}" for i, row in enumerate(cells(g, ""))),
    ],
    "pandas, no index": lambda g: [named(g, "s{}", ","), *(row or '""' for row in cells(g, ""))],
    "write.csv": lambda g: [
        '"",' + named(g, '"V{}"', ","),
        *(f'"{i}",{row}' for i, row in enumerate(cells(g, "NA"), 1)),
    ],
    "write.table": lambda g: [
        named(g, '"V{}"', " "),
        *(f'"{i}" {row}' for i, row in enumerate(cells(g, "NA", " "), 1)),
    ],
    "excel": lambda g: [named(g, "s{}", ","), *cells(g, "")],
    "excel, #N/A": lambda g: cells(g, "#N/A"),
    "excel, decimal commas": lambda g: [named(g, "s{}", ";"), *cells(g, "", ";", ",")],
    "excel, tabs": lambda g: [named(g, "s{}", "\t"), *cells(g, "", "\t")],
    "csvwrite": lambda g: cells(g, "NA"),
    "octave": lambda g: [
        f"# name: g\n# type: matrix\n# rows: {len(g)}\n# columns: {g.shape[1]}",
        *cells(g, "NA", " "),
    ],
}


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(max_examples=25)
@given(columns=st.integers(1, 3), gaps=st.sets(st.integers(0, 11), min_size=1))
def test_gaps_are_missing_data_or_are_named(dialect, columns, gaps, tmp_path):
    g = 0.0625 + np.arange(4.0 * columns).reshape(4, columns)
    g.flat[[gap % (g.size - 1) + len(gaps) % 2 for gap in gaps]] = np.nan
    for name, text in {"B": "0.5", "M": "1", "H": "1\n2\n3\n4"}.items():
        (tmp_path / f"{name}.csv").write_text(text + "\n")
    (tmp_path / "g.csv").write_text("\n".join(DIALECTS[dialect](g)) + "\n")
    arrays = ts.formats.Files(str(tmp_path), decimal=None, missing="ignore").assemble()
    assert np.array_equal(arrays["g"].reshape(g.shape), np.nan_to_num(g))
    assert np.array_equal(arrays["weights"].reshape(g.shape), ~np.isnan(g))
    with pytest.raises(ts.InputError, match=r"row \d.*column \d.*missing=ignore"):
        ts.formats.load(tmp_path)


def test_an_empty_row_is_left_out_only_with_a_word_or_if_the_sizes_say_so(read, tmp_path, caplog):
    assert read("1.5,2\n,\n3,4\n").shape == (2, 2)
    assert "row 2" in caplog.text
    assert np.isnan(read("1.5,2\n,\n3,4\n", missing="ignore")[1]).all()
    for name, text in {"B": "0.5", "M": "1", "H": "1\n2", "g": "1.5,2\n,\n3,4\n,"}.items():
        (tmp_path / f"{name}.csv").write_text(text + "\n")
    assert ts.formats.Files(str(tmp_path), missing="ignore").assemble()["g"].tolist() == [
        [1.5, 2],
        [3, 4],
    ]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "1.5Dx", "3i/4", "défaut"])
@pytest.mark.parametrize(
    "form", ["2.5,1\n3,{}\n", "2.5 1\n\n3 {}\n", MARKET.decode() + "1 1 1\n1 1 {}\n"]
)
def test_a_bad_cell_is_quoted_as_it_stands(cell, form, read):
    with pytest.raises(ts.InputError, match=re.escape(repr(cell))):
        read(form.replace("{}", cell), missing="ignore")


@pytest.mark.parametrize(
    "data",
    [
        MARKET + b"3 3 1\n1 2.5 7\n",
        b"# Sparse Matrix (Morse)\n3 3 0 1\n1 2.5 7\n",
        b"# name: x\n# type: sparse matrix\n# nnz: 1\n# rows: 3\n# columns: 3\n1 2.5 7\n",
        version_4(b"x", [[1, 2.5, 7], [3, 3, 0]], is_sparse=True),
    ],
)
def test_a_fractional_index_is_refused(data, read):
    with pytest.raises(ts.InputError, match=r"2\.5.*whole number"):
        read(data)


@pytest.mark.parametrize("order", "<>")
def test_a_sparse_matrix_among_others_in_version_4(order, read):
    before = version_4(b"a", [[1, 2, 3]], order=order)
    matrix = version_4(b"x", [[1, 2, 7, -1], [2, 3, 0, 0]], is_sparse=True, order=order)
    assert read(before + matrix)["x"].toarray().tolist() == [[0, 7 - 1j, 0], [0, 0, 0]]


def test_a_negative_size_in_version_4_is_refused(read):
    # This size leads a trusting reader back to the start of the file.
    with pytest.raises(ts.InputError, match="the size -22"):
        read(struct.pack("<5i", 50, -22, 1, 0, 2) + b"x\0")


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("layout", [np.array, sp.coo_array])
def test_symmetric_matrix_market_files(symmetry, layout, read):
    lower = np.tril(np.arange(9).reshape(3, 3) * (1 + 2j), -1)
    matrix = (
        lower
        + {"symmetric": lower, "skew-symmetric": -lower, "hermitian": lower.conj()}[symmetry].T
    )
    scipy.io.mmwrite(file := io.BytesIO(), layout(matrix), symmetry=symmetry)
    assert np.array_equal(read(file.getvalue()), matrix)


def test_matrix_market_vectors(read):
    assert read("%%MatrixMarket vector array real general\n2\n1.5\n2\n").tolist() == [[1.5], [2]]
    sparse = "%%MatrixMarket vector coordinate real general\n2 1\n2 7\n"
    assert read(sparse).tolist() == [[0], [7]]


def boeing(kind, values=" 2.000D+00-1.500D-01 3.000-100\n", right_sides=0):
    return (
        f"{'A title':72}KEY\n{3:14}{1:14}{1:14}{bool(values):14}{right_sides:14}\n"
        f"{kind:14}{2:14}{2:14}{3:14}{0:14}\n(3I1)           (3I1)           (1P,3D10.3)\n"
        + "F    1\n" * right_sides
        + f"134\n122\n{values}"
        + " 1.0 2.0\n" * right_sides
    )


def test_harwell_boeing(read, tmp_path):
    matrix = sp.random_array((30, 30), density=0.2, rng=0, format="csc")
    matrix.data -= 0.5
    scipy.io.hb_write(tmp_path / "A.rua", matrix)
    assert read((tmp_path / "A.rua").read_bytes()) == pytest.approx(matrix.toarray(), rel=1e-14)
    assert read(boeing("RSA", right_sides=1)).tolist() == [[2, -0.15], [-0.15, 3e-100]]
    assert read(boeing("pua", "")).tolist() == [[1, 0], [1, 1]]
    with pytest.raises(ts.InputError, match="Harwell-Boeing file of the type RSE"):
        read(boeing("RSE"))


@pytest.mark.parametrize("name", ["text.mat", "v6.mat", "v7.mat"])
def test_octaves_sparse_logicals(name):
    assert ts.formats.read(DATA / "logical" / name)["H"].toarray().tolist() == [
        [1, 0, 0],
        [0, 0, 1],
    ]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_tiny_files_that_declare_too_much_are_refused(tmp_path):
    n = 90_000_000
    for name, shape in {"B": (n, n), "M": (n, 1), "H": (1, n), "g": (1, 1)}.items():
        (tmp_path / f"{name}.mtx").write_bytes(MARKET + b"%d %d 1\n1 1 0.5\n" % shape)
    train = f"{sys.executable} -m torchshot.train problem=files problem.path=."
    command = f"ulimit -v 8000000; exec {train}"
    run = subprocess.run(["sh", "-c", command], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 2
    assert re.search(r"B\.mtx.*90,000,000.*and 8\.19 GB can be had", run.stderr)
