"""Matrix Market files, read by SciPy once their numbers are known to be sound."""

from __future__ import annotations

import io
import re

import scipy.io

from torchshot.formats import text
from torchshot.formats.base import Options, Value, damaged, expect

START = re.compile(rb"\s*[^\n]{0,20}?%MatrixMarket([^\n]*)", re.IGNORECASE)
_SIZES = re.compile(rb"(?:\s*%[^\n]*)*+\s*(\d{1,18}(?:[ \t]+\d{1,18}){1,2})[ \t]*(?:\n|$)")


def read(data: bytes, options: Options) -> Value:
    banner, header = START.match(data), _SIZES.match(data)
    words = banner[1].lower().split() if banner else []
    sizes = [int(size) for size in header[1].split()] if header else []
    if not header or len(words) != 4 or len(sizes) != 2 + (words[1] == b"coordinate"):
        raise damaged("its Matrix Market header is incomplete")
    (n, m), (_, layout, field, symmetry) = sizes[:2], words
    options.allow((n, m), *sizes[2:])
    if symmetry != b"general" and n != m:
        raise damaged(f"it declares a symmetry but the shape {n, m}")

    # SciPy reads as much of a number as it can, so it would take 1.5D+02 or 1,5 for 1.5 or 1.
    body = data[header.end() :].translate(bytes.maketrans(b"Dd", b"ee"), b"+")
    body = body if b"." in body else body.replace(b",", b".")
    numbers = text.rows(body)
    triangle = n * (n - 1) // 2 + n * (symmetry != b"skew-symmetric")
    expect(len(numbers), sizes[2] if sizes[2:] else n * m if symmetry == b"general" else triangle)
    if len(numbers):
        width = 2 * (layout == b"coordinate") + {b"pattern": 0, b"complex": 2}.get(field, 1)
        expect(numbers.shape[1], width, "numbers in a line")
    if sizes[2:] and len(numbers) and symmetry != b"general":
        below = numbers[:, 0] - numbers[:, 1]
        if below.min() < 0 < below.max():
            raise damaged("it declares one triangle of its matrix but holds entries of both")
    text.check_ending(data)
    del numbers
    words[2] = b"real" if field == b"integer" else field
    clean = b"%%%%MatrixMarket %b\n%b\n%b\n" % (b" ".join(words), header[1], body.strip())
    return scipy.io.mmread(io.BytesIO(clean), spmatrix=False)
