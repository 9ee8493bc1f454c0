"""The unified data format, as programs and people write it."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchshot as ts
from torchshot.models.survey import REMOTE, read_survey

SENSORS = "5# Number of sensors\n#x\tz\n0\t10\n2\t10\n4\t10\n6\t10\n8\t10\n"
DATA = "3# Number of data\n#a b m n R\n1 4 2 3 1.5\n1 2 3 4 -2.5e-001\n5 0 4 3 0.75\n"
FILE = "# A Wenner array with a = 2 m, and others\n" + SENSORS + DATA
ARRAYS = [[0, 3, 1, 2], [0, 1, 2, 3], [4, REMOTE, 3, 2]]
RESISTANCES = np.array([1.5, -0.25, 0.75])
FACTORS = np.array([2 * np.pi * 2, -np.pi * 2 * 6, 2 * np.pi * 2 * 2])  # As in the textbooks.


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "line.ohm").write_text(text, encoding, newline="")
        return read_survey(str(path))

    return read


def with_columns(**columns):
    rows = np.column_stack([np.array(ARRAYS) + 1, *columns.values()])
    lines = [" ".join(f"{x:.15g}" for x in row) for row in rows]
    return "\n".join([SENSORS + "3", "# A B M N " + " ".join(columns), *lines, "0\n"])


def with_sensors(names, *columns):
    rows = [" ".join(f"{x:.15g}" for x in row) for row in np.column_stack(columns)]
    return "\n".join(["5", f"# {names}", *rows, DATA])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FILE, "utf-8"),
        (FILE.replace("\n", "\r\n"), "utf-16"),
        (FILE.replace("\n", "\t\t\n\n"), "utf-8-sig"),
        ("# Gelände\n" + FILE.replace(".", ",").replace("\t", ";"), "cp1252"),
        (re.sub(r"(?m)^([^#\n]*)$", lambda x: ",".join(x[1].split()), FILE), "utf-8"),
        (FILE.replace("#a b m n R", "# c1 C2 p1 p2 r/Ohm\n# day one"), "utf-8"),
        (FILE + "2\n# x z\n-50 10\n50 10\n", "utf-8"),
        (with_columns(rhoa=RESISTANCES * FACTORS), "utf-8"),
        (with_columns(rhoa=RESISTANCES * FACTORS, k=abs(FACTORS)), "utf-8"),
        (with_columns(r=abs(RESISTANCES), rhoa=RESISTANCES * FACTORS), "utf-8"),
        (
            with_columns(r=[0, 0, 0], err=[0, 0, 0], **{"u/mV": 200 * RESISTANCES}, i=[0.2] * 3),
            "utf-8",
        ),
    ],
)
def test_spellings_of_one_survey(text, encoding, read):
    survey = read(text, encoding)
    assert survey.electrodes.tolist() == [[x, 10] for x in range(0, 10, 2)]
    assert survey.arrays.tolist() == ARRAYS
    assert survey.resistances == pytest.approx(RESISTANCES)
    assert np.isnan(survey.errors).all()


def test_errors_and_marks(read, caplog):
    survey = read(with_columns(r=RESISTANCES, valid=[1, 0, 1], **{"err/%": [3, 4, 0]}))
    assert survey.errors == pytest.approx([0.03, np.nan], nan_ok=True)
    assert survey.resistances.tolist() == [1.5, 0.75]
    assert "1 reading(s) marked as not valid" in caplog.text


@given(st.floats(0.1, 3.0), st.permutations(range(5)))
def test_map_coordinates_and_any_order(read, bearing, order):
    along, z = 2.0 * np.array(order), 100 + 0.1 * np.array(order) ** 2
    survey = read(
        with_sensors("z x y", z, 4e5 + along * np.cos(bearing), 5e6 + along * np.sin(bearing))
    )
    assert np.diff(survey.electrodes[:, 0]) == pytest.approx(2)
    assert survey.electrodes[survey.arrays[:2], 1] == pytest.approx(z[np.array(ARRAYS[:2])])


def test_y_is_the_elevation_if_there_is_no_z(read):
    x, y = np.arange(5.0), [3, 3.5, 4, 3.5, 3]
    for text in with_sensors("x y", x, y), with_sensors("x y z", x, y, 0 * x):
        assert read(text).electrodes[:, 1].tolist() == y


X = np.arange(5.0)
TWO_LINES = "8\n# x y z\n{}2\n# a b m n r\n1 4 2 3 1\n5 8 6 7 2\n"


@pytest.mark.parametrize("shift", [0, 0.5])
def test_lines_side_by_side_are_not_merged(shift, read):
    sensors = "".join(f"{x + shift * y} {y} 50\n" for y in (0, 1) for x in range(0, 20, 5))
    with pytest.raises(ts.InputError, match="3D survey"):
        read(TWO_LINES.format(sensors))


def test_a_northing_is_no_elevation(read):
    survey = read(with_sensors("x y z", 4e5 + 0.8 * X, 5e6 + 0.6 * X, 0 * X))
    assert survey.electrodes == pytest.approx(np.column_stack([X, 0 * X]))


def test_names_that_people_give(read):
    assert read(with_sensors("x Elevation", X, X / 2)).electrodes[:, 1] == pytest.approx(X / 2)
    assert read(with_columns(r=RESISTANCES, **{"err%": [2] * 3})).errors == pytest.approx(0.02)


def test_topography_without_names_has_the_units_of_the_sensors(read):
    survey = read(with_sensors("x/ft z/ft", X, 0 * X) + "3\n-1 0\n5 0\n10 1\n")
    assert survey.surface[-1] == pytest.approx([3.048, 0.3048])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_columns(u=RESISTANCES, i=[1e3] * 3, rhoa=RESISTANCES * FACTORS), "0.001 times"),
        (FILE.replace("5 0 4 3", "0 3 1 2"), "counted from 0"),
    ],
)
def test_doubts(text, message, read, caplog):
    read(with_columns(r=RESISTANCES, rhoa=RESISTANCES * FACTORS))
    assert not caplog.text
    read(text)
    assert message in caplog.text


@pytest.mark.parametrize(
    ("accepted", "refused", "message"),
    [
        (with_sensors("x z", X, 1.7 * X), with_sensors("x z", X, 1.75 * X), "Buried electrodes"),
        (FILE, with_sensors("x z", [0, 0, 0, 5, 5], -X), "boreholes"),
        (FILE + "2\n0 10.4\n9 10.4\n", FILE + "2\n0 10.6\n9 10.6\n", "0.6 m below its topography"),
        (
            with_sensors("x y z", X, 0.18 * (X % 2), X * 0 + 9),
            with_sensors("x y z", X, 0.22 * (X % 2), X * 0 + 9),
            "3D survey",
        ),
        (FILE, with_sensors("x y z", [0, 1, 2, 0, 1], [0, 0, 0, 1, 1], 0 * X), "3D surveys"),
        (
            with_columns(r=RESISTANCES, err=[0.9] * 3),
            with_columns(r=RESISTANCES, err=[3] * 3),
            "err/%",
        ),
        (FILE, FILE.replace("5 0 4", "6 0 4"), "reading 3 names the electrode 6"),
        (FILE, FILE.replace("1 4 2 3", "1 4 1 3"), "reading 1 has two electrodes in one place"),
        (FILE, FILE.replace("5 0 4", "0 0 4"), "none for the current"),
        (FILE, FILE.replace("3# N", "4# N"), "3 of its 4 rows of data"),
        (FILE, FILE.replace("3# N", "2# N"), "line 13"),
        (FILE, FILE.replace("5# N", "6# N"), "line 9"),
        (FILE, FILE.replace("0.75", "n/a"), "line 13"),
        (FILE, FILE.replace("#a b m n R\n", ""), "no names for their columns"),
        (FILE, FILE.replace(" R\n", " ip\n"), "no readings"),
        (FILE, FILE.replace("#x", "#x/yd"), "unit of its column x/yd"),
        (FILE, FILE.replace("0.75", "n/a").replace("\n", "\r\n"), "line 13"),
        (FILE, with_columns(r=RESISTANCES, valid=[0, 1, 1]).replace("5 0 4", "6 0 4"), "reading 3"),
        (with_sensors("x", X), with_sensors("x level", X, X), "x level, but no z"),
        (FILE, "", "ends before its sensors"),
    ],
)
def test_refusals(accepted, refused, message, read):
    assert len(read(accepted).arrays) == 3
    with pytest.raises(ts.InputError, match=f"line.ohm.*{message}"):
        read(refused)
