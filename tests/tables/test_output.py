"""Cells come back as they were given, in the types of the container that is asked for."""

import datetime
import io

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrank import LowRankOutlierDetector, TraceNormMatrixCompletion
from skrank._tables.table import read_training

SIZES = ["small", "medium", "large"]


def imputer(container=None, **options):
    return TraceNormMatrixCompletion(alpha=0.5, **options).set_output(transform=container)


def survey(seed, rows=330):
    """A column of each kind. All have holes, and ``x`` tells what the categories hold."""
    rng = np.random.default_rng(seed)
    level = rng.choice(3, rows, p=[0.45, 0.45, 0.1])
    frame = pd.DataFrame(
        {
            "x": np.round(level + 0.2 * rng.normal(size=rows), 3),
            "count": 5 * level + rng.integers(3, size=rows),
            "children": np.array(["1", "2", "3+"])[level],
            "size": pd.Categorical.from_codes(level, SIZES, ordered=True),
            "owner": pd.array(level > 0, "boolean"),
            "site": [f"{k % 105}b" for k in range(rows)],
            "day": pd.date_range("2021-03-01", periods=rows, freq="D", tz="Asia/Tokyo"),
            "note": [f"note {k}" for k in range(rows)],
        }
    )
    holes = rng.random(frame.shape) < 0.15
    holes[holes[:, 1], 0] = False
    return frame.mask(holes)


X = survey(0)
UNTOUCHED = ["site", "day", "note"]
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.from_pandas(frame).cast({"size": pl.Enum(SIZES)}),
    "arrow": pa.table,
    "pandas on arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
}


def cells(frame, name):
    """A column as a list, with None in its holes."""
    column = frame[name]
    listed = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
    return [None if pd.isna(cell) else cell for cell in listed]


@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("library", LIBRARIES)
def test_cells_order_and_types_survive_between_libraries(library, output):
    given, expected = LIBRARIES[library](X), imputer("pandas").fit_transform(X)
    filled = imputer(output).fit_transform(given)
    assert_allclose(filled["x"], expected["x"])
    for name in ("children", "size", "owner"):
        assert cells(filled, name) == cells(expected, name) and None not in cells(filled, name)
    for name in UNTOUCHED:
        assert cells(filled, name) == cells(X, name)
    assert next(filter(None, cells(filled, "day"))).utcoffset() == datetime.timedelta(hours=9)
    assert read_training(None, filled).columns[3].order == SIZES
    if library.startswith(output):
        assert list(filled.dtypes)[2:] == list(given.dtypes)[2:]


def test_an_array_holds_the_cells_as_objects():
    filled = pd.DataFrame(imputer().fit_transform(X), columns=X.columns)
    assert all(cells(filled, name) == cells(X, name) for name in UNTOUCHED)


@pytest.mark.parametrize(("read", "seed"), [(pd.read_csv, 0), (pl.read_csv, 1)])
def test_a_row_is_treated_alike_from_a_file_whole_or_in_batches(read, seed):
    """A reader guesses each batch's types afresh: "1" may come as 1 or 1.0, and a hole as text."""
    frame, rng = survey(seed), np.random.default_rng(seed)
    model = imputer(read.__module__.partition(".")[0]).set_params(alpha=None).fit(frame)
    detector = LowRankOutlierDetector().fit(frame)
    expected, scores = model.transform(frame), detector.cell_scores(frame)
    for rows in [np.arange(len(frame)), *(rng.choice(len(frame), k) for k in [1, 2, 3] * 5)]:
        batch = read(io.StringIO(frame.iloc[rows].to_csv(index=False)))
        filled = model.transform(batch)
        assert_allclose(detector.cell_scores(batch), scores[rows], atol=1e-6)
        for name in ("x", "count"):
            assert_allclose(filled[name], np.asarray(expected[name])[rows], atol=1e-9)
        for name in ("children", "size", "owner", "site", "note"):
            assert cells(filled, name) == [cells(expected, name)[row] for row in rows]


@pytest.mark.parametrize("output", [None, "pandas", "polars"])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("zone", [None, "America/Lima"])
def test_named_dates_come_back_as_dates(library, output, zone):
    days = pd.Series(pd.date_range("2020-01-01", periods=2, tz=zone, unit="ns").repeat(10))
    frame = pd.DataFrame({"x": np.repeat([0.0, 1.0], 10), "day": days.mask(days.index == 15)})
    filled = imputer(output, categorical_features=["day"]).fit_transform(library(frame))
    assert list(map(pd.Timestamp, filled["day"] if output else filled[:, 1])) == days.tolist()


def test_arrow_string_views_are_read():
    text = pd.arrays.ArrowExtensionArray(pa.array(["a", "b", None, "b"] * 5, pa.string_view()))
    frame = pd.DataFrame({"x": [0.0, 1.0] * 10, "kind": text})
    filled = imputer("pandas").fit_transform(frame)["kind"]
    assert cells({"kind": pa.array(filled)}, "kind") == ["a", "b"] * 10
    assert filled.dtype == text.dtype


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_bands_are_filled(output):
    bands = pd.cut(np.arange(30.0), [-1, 9, 19, 29])
    frame = pd.DataFrame(
        {"x": np.arange(30) // 10, "band": pd.Series(bands).mask(np.arange(30) == 25)}
    )
    filled = imputer(output).fit_transform(frame)["band"]
    assert list(map(str, filled)) == list(map(str, bands))


def test_spellings_are_pooled_and_marks_never_fill():
    x, clean = np.tile([0.0, 0.0, 0.0, 1.0], 12), ["red", "red", "red", "tan"] * 12
    dirty = ["red", "Red ", "", "tan"] * 4 + ["red", "n/a", "", "tan"] * 7 + [None] * 4
    with pytest.warns(UserWarning, match="'b' holds '', which is not taken for a level"):
        model = imputer().fit(frame := pd.DataFrame({"x": x, "b": dirty}))
    assert model.transform(frame)[:, 1].tolist() == dirty[:-4] + clean[-4:]


def test_a_category_with_many_levels_is_filled_with_the_nearest():
    rng = np.random.default_rng(0)
    level = np.arange(900) % 150
    frame = pd.DataFrame(rng.normal(size=(150, 4))[level] + 0.02 * rng.normal(size=(900, 4)))
    frame = (frame * [1, 10, 1e3, 1e-3]).add_prefix("x").assign(code=pd.Categorical(level))
    holed = frame.assign(code=frame["code"].mask(np.arange(900) % 7 == 0))
    pd.testing.assert_frame_equal(imputer("pandas").fit_transform(holed), frame)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_keys_beyond_floats_keep_their_digits(output):
    frame = pd.DataFrame({"key": 2**60 + 1001 * np.arange(6), "x": [1, 2, None, 4, 5, 6]})
    assert imputer(output).fit_transform(frame)["key"].to_list() == frame["key"].to_list()


@pytest.mark.parametrize("library", LIBRARIES)
def test_replacing_cells_changes_no_others(library):
    frame = X.assign(count=np.arange(len(X)))
    given = frame.set_axis([7] * len(X)) if library == "pandas" else LIBRARIES[library](frame)
    table = read_training(None, given)
    rows, cols = np.array([9, 3, 3, 3, 3, 4]), np.array([1, 1, 2, 3, 4, 0])
    expected = np.tile([0.5, 1.5, 0, 0, 1, 2, 0, 1], (len(X), 1))
    new = [1.5, 1.5, "3+", "large", True, 0.5]
    assert table.decoded_at(rows, cols, expected).tolist() == new
    assert table.values_at(rows, cols)[:2].tolist() == [9, 3]
    replaced = table.replaced(rows, cols, expected)
    assert type(replaced) is type(given)
    for j, name in enumerate(X.columns):
        wanted = cells(frame, name)
        assert cells(given, name) == wanted
        for k in np.flatnonzero(cols == j):
            wanted[rows[k]] = new[k]
        assert cells(replaced, name) == wanted
        if name != "count":
            kind = "type" if library == "arrow" else "dtype"
            assert getattr(replaced[name], kind) == getattr(given[name], kind)


@pytest.mark.parametrize(
    ("given", "new", "returned"),
    [("f4", 0.5, "f4"), ("i8", 0.5, "f8"), ("i2", 7, "i2"), ("u1", 300, "f8"), ("u1", -1, "f8")],
)
def test_replaced_numbers_keep_a_dtype_that_can_hold_them(given, new, returned):
    zeros, wanted = np.zeros((2, 1), given), np.array([[0], [new]], returned)
    frame = pd.DataFrame(zeros, columns=["a"])
    nullable = frame.astype(zeros.dtype.name.title().replace("Ui", "UI"))
    for source in (zeros, frame, nullable, pl.from_pandas(frame), pa.table(frame)):
        table = read_training(None, source)
        replaced = table.replaced(np.array([1]), np.array([0]), np.full((2, 1), float(new)))
        assert_array_equal(read_training(None, replaced).cells, wanted)
        dtype = replaced.dtype if source is zeros else nw.from_native(replaced).schema["a"]
        assert str(dtype).lower() == wanted.dtype.name
        assert not table.cells.any()
