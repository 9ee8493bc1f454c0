"""Tables with named columns, and the noise and the loss of a problem in files."""

import numpy as np
import pytest
import scipy.optimize

import torchshot as ts

WELLS = (
    "station,date,x,Head [m],error\n"
    '"Well, old",2024-03-01,0.25,1.5,0.5\n'
    "B,2024-03-02,0.75,2.25,0.25\n"
    "C,2024-03-03,1.25,4,2\n"
)
HEADS, ERRORS = np.array([1.5, 2.25, 4]), np.array([0.5, 0.25, 2])
PICKED = {"columns": ["head"], "noise_columns": ["error"]}


@pytest.fixture
def read(tmp_path):
    def from_text(table, **options):
        (path := tmp_path / "g.csv").write_text(table)
        return ts.formats.read(path, **options)

    return from_text


@pytest.fixture
def study(tmp_path):
    """Writes a problem whose three data all measure one number."""

    def write(table, **arrays):
        (tmp_path / "g.csv").write_text(table)
        usual = {"B": np.zeros((3, 3)), "M": np.ones((3, 1)), "H": np.eye(3)}
        np.savez(tmp_path / "arrays.npz", **usual | arrays)
        return tmp_path

    return write


def fit(folder, **options):
    return ts.invert(ts.formats.load(folder, **options), alpha=0, tol=1e-14).sigma.item()


@pytest.mark.parametrize(
    "table",
    [
        "time,value,error\n0,dry,dry\n10,1.25,0.03\n20,1.5,0.03\n",
        "Pump test\ntime,value,error\ns,m,m\n0,dry,dry\n10,1.25,0.03\n",
    ],
)
def test_rows_of_data_are_not_dropped_as_titles(read, table):
    with pytest.raises(ts.InputError, match="'dry' in the column 'value'"):
        read(table)


@pytest.mark.parametrize(
    "titles", ["Date,2024-03-01,noon\n", "Tank,big,full\nRate,100,Hz\n", "Run 7\n\n"]
)
def test_settings_above_the_header(study, titles, caplog):
    case = ts.formats.load(study(titles + "u1,u2,u3\n1,2,3\n4,5,6\n7,8,9\n"))
    assert case.problem.data.g.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert "warning" not in caplog.text


@pytest.mark.parametrize(
    "table",
    [
        WELLS,
        WELLS.replace(",", ";").replace(".", ","),
        WELLS.replace(",", "\t"),
        "Head and error of three wells\n\n" + WELLS,
        WELLS.replace("error\n", "error\n-,-,m,m,m\n# head, error: by dipper\n"),
        "# error head\n0.5 1.5\n0.25 2.25\n2 4\n",
        "head error\nerror head\n0.5 1.5\n0.25 2.25\n2 4\n",
    ],
)
def test_columns_by_name(read, table):
    assert read(table, columns=["error", "head"]).T.tolist() == [list(ERRORS), list(HEADS)]


@pytest.mark.parametrize("gap", ["NaN", "NA", '""'])
def test_a_gap_in_the_first_row_keeps_its_place(read, gap):
    values = read(f"head\n{gap}\n2\n3\n", columns=["head"], missing="ignore")
    assert np.array_equal(values.ravel(), [np.nan, 2, 3], equal_nan=True)


def test_a_row_that_looks_like_a_comment_is_reported(read, caplog):
    assert read("well,head\n#1,5\nB,6\n", columns=["head"]).tolist() == [[6]]
    assert "'#1,5' is taken for a comment" in caplog.text


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        ("well,head\nA,1.5\nB,2.5\n", None, r"'well' holds text.*columns=\[head\]"),
        ("day,head\n2024-03-01,1.5\n2024-03-02,2.5\n", None, "'day', and holds dates"),
        ("head,remark\n1.5,fine\n2.5,windy\n", None, "'remark'"),
        (WELLS, ["date"], "'date', and holds dates"),
        (WELLS, ["depth"], "no line names the columns depth"),
        (WELLS + "Total,,,7.75,\n", ["head"], "'Total', seems to sum up"),
        ("head\n#DIV/0!\n2\n3\n", ["head"], "#DIV/0!"),
        ("head,head\n1,2\n", ["head"], "2 columns that are called head"),
        ("well,head\nA,1,5\n", ["head"], "3 cells, and its header 2"),
    ],
)
def test_messages_name_the_column(read, table, columns, message):
    with pytest.raises(ts.InputError, match=message):
        read(table, columns=columns)


@pytest.mark.parametrize("name", ["x", "Depth [m]", "time", "std"])
def test_what_describes_the_data_is_not_fitted_in_silence(study, name, caplog):
    table = f"{name},head\n0.5,1\n1.5,2\n2.5,6\n"
    with pytest.raises(ts.InputError, match=r"seem to describe.*columns=\[head\]"):
        ts.formats.load(study(table))
    picked = ts.formats.load(study(table), columns=["head"])
    assert picked.problem.data.g.ravel().tolist() == [1, 2, 6]
    # With a load for each of two sources, the name may be that of one.
    assert ts.formats.load(study(table, F=np.ones((3, 2)))).problem.data.g.shape == (3, 2)
    assert "fitted as a source" in caplog.text


def test_noise_columns_give_the_weighted_mean(study):
    assert fit(study(WELLS), **PICKED) == pytest.approx(np.average(HEADS, weights=ERRORS**-2))
    with_gap = study(WELLS.replace("2.25,0.25", ","), weights=[1, 1, 3])
    wanted = np.average(HEADS, weights=([1, 0, 3] / ERRORS) ** 2)
    assert fit(with_gap, **PICKED, missing="ignore") == pytest.approx(wanted)


@pytest.mark.parametrize(("noise", "weights"), [(["s"], [1, 1]), (["s", "r"], [1, 1 / 4])])
def test_the_noise_of_two_sources(study, noise, weights):
    folder = study("a,b,s,r\n1,7,1,2\n2,8,2,4\n3,5,4,8\n")
    wanted = np.average([[1, 7], [2, 8], [3, 5]], weights=np.outer([16, 4, 1], weights))
    assert fit(folder, columns=["a", "b"], noise_columns=noise) == pytest.approx(wanted)


def test_a_covariance_gives_the_generalised_mean(study):
    covariance = np.array([[1, 0.5, 0], [0.5, 2, 0.3], [0, 0.3, 4]])
    weights = np.linalg.solve(covariance, np.ones(3))
    found = fit(study(WELLS, R=covariance), columns=["head"], names={"covariance": "R"})
    assert found == pytest.approx(weights @ HEADS / weights.sum())


def test_hubers_loss_matches_scipys(study):
    heads = np.array([1.5, 2.25, 400])
    wanted = scipy.optimize.least_squares(
        lambda x: (x - heads) / ERRORS, 2.0, loss="huber", f_scale=1.345, ftol=1e-14
    )
    found = fit(study(WELLS.replace(",4,", ",400,")), **PICKED, loss="huber")
    assert found == pytest.approx(wanted.x[0], rel=1e-4)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("head,s\n1,1\n2,1\n3,2\n", {"noise_columns": ["s"]}, "name its other columns"),
        (WELLS.replace("2.25,0.25", "2.25,0"), PICKED, "no positive noise in row 2"),
        (WELLS, PICKED | {"noise_columns": ["error", "x"]}, "2 noise_columns for 1 source"),
        (WELLS, PICKED | {"names": {"covariance": "R"}}, "both give the noise"),
        (WELLS, {"columns": ["head"], "names": {"covariance": "S"}}, "no array S"),
        (WELLS, PICKED | {"names": {"g": "R"}}, "is no table"),
    ],
)
def test_noise_that_cannot_be_used(study, table, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.formats.load(study(table, R=np.eye(3)), **options)


def test_a_second_title_with_a_number_is_reported(read, caplog):
    assert read("Tank run today\nSensor 12 removed\n1 2 3\n").tolist() == [[1, 2, 3]]
    assert "'Sensor 12 removed' is taken for a header" in caplog.text
