"""Time the readers on a million and on ten million entries, each in a process of its own."""

from __future__ import annotations

import gzip
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

BLOCK = 10**5  # Text files repeat one block of lines, as writing takes longer than reading.
READ = """
import re, sys, time, torchshot
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, began = peak(), time.perf_counter()
torchshot.formats.read(sys.argv[1])
print(f"{time.perf_counter() - began:.2f} s, {(peak() - before) / 1e3:.0f} MB", end="")
"""


def files(entries: int, path: Path) -> Iterator[str]:
    """Write each format to `path` in turn."""
    rng, n, times = np.random.default_rng(0), 10**6, entries // BLOCK
    index, values = rng.integers(1, n, (2, BLOCK)), rng.standard_normal(BLOCK)
    lines = "".join(f"{i} {j} {x:.17g}\n" for i, j, x in zip(*index, values, strict=True))
    table = "".join(",".join(f"{x:.17g}" for x in row) + "\n" for row in values.reshape(-1, 10))
    market = f"%%MatrixMarket matrix coordinate real general\n{n} {n} {entries}\n"
    octave = f"# name: A\n# type: sparse matrix\n# nnz: {entries}\n# rows: {n}\n# columns: {n}\n"
    for name, header, block in (
        ("FreeFEM", f"# Matrix (COO)\n{n} {n} {entries} 0 0 0 0\n", lines),
        ("Octave text", octave, lines),
        ("CSV", "", table),
        ("CSV, decimal commas", "", table.replace(",", ";").replace(".", ",")),
        ("Matrix Market", market, lines),
    ):
        path.write_text(header + block * times)
        yield name
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    yield "Matrix Market, gzipped"
    scipy.io.savemat(path, {"A": sp.random_array((n, n), density=entries / n**2, rng=rng)})
    yield "MATLAB v6"


def main() -> None:
    cells: dict[str, list[str]] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.mat")
        for entries in (10**6, 10**7):
            for name in files(entries, path):
                found = subprocess.check_output([sys.executable, "-c", READ, path], text=True)
                cells.setdefault(name, []).append(found)
    print("| Format | 1 million entries | 10 million |\n|---|---|---|")
    for name, row in cells.items():
        print(f"| {name} | {' | '.join(row)} |")


if __name__ == "__main__":
    main()
