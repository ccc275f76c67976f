"""What the reader takes each column for, and which level it takes each cell for."""

import io
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skrank._saved.fields import from_plain, to_plain
from skrank._saved.tables import encoding_fields
from skrank._tables.encoding import Encoding
from skrank._tables.levels import HOLE, UNSEEN
from skrank._tables.table import read_rows, read_training

DAYS = pd.date_range("2020-01-01", periods=30).repeat(4)
TOWNS = [f"town{k % 150}" for k in range(600)]


def beside_numbers(cells):
    return pd.DataFrame({"a": np.arange(len(cells)), "b": cells})


def kind_of(frame, wanted="from_dtype"):
    encoding = read_training(None, frame, wanted).encoding
    kinds = ("ordered", "levels", "ids", "passed")
    return next((kind for kind in kinds if 1 in getattr(encoding, kind)), "numeric")


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("numeric", [0, 1, None] * 5),
        ("numeric", [None] * 5),
        ("levels", [True, False] * 5),
        ("levels", [True, False, None] * 5),
        ("levels", ["1", "2", "3+", None] * 5),
        ("levels", ["<25", "25-29", "30-35", ">35"] * 5),
        ("levels", ["<=50K", ">50K"] * 5),
        ("levels", ["<5", "5", "6", ">6"] * 5),
        ("levels", [f"{dose} mg" for dose in range(5, 70, 5)] * 3),
        ("ids", TOWNS),
        ("ids", [*TOWNS, None]),
        ("passed", [f"key{k}" for k in range(30)]),
        ("passed", [f"Seen {k} times, at most." if k % 3 else None for k in range(300)]),
        ("passed", [uuid.UUID(int=k) for k in range(30)]),
        ("passed", [f"10.0.{k}.1" for k in range(30)]),
        ("passed", DAYS),
        ("passed", DAYS.tz_localize("Asia/Tokyo")),
        ("passed", DAYS.date),
        ("passed", DAYS.strftime("%d.%m.%Y")),
        ("passed", DAYS.strftime("%m/%d/%y %H:%M")),
    ],
)
def test_a_column_is_the_same_kind_after_a_trip_through_a_file(kind, cells):
    frame = beside_numbers(cells)
    text = frame.to_csv(index=False)
    for table in (frame, pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        assert kind_of(table) == kind


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("levels", pd.Categorical([10, 20, None] * 5)),
        ("levels", pd.Categorical(["0,5", "1,5"] * 5)),
        ("levels", pd.array([True, None, False] * 5, "boolean")),
        ("levels", [str(k % 40) for k in range(200)]),
        ("ordered", pd.cut(np.arange(30), 3)),
        ("ordered", pd.Categorical(np.arange(300) % 150, ordered=True)),
        ("ids", pd.Categorical(np.arange(600) % 150)),
        ("ids", [str(k % 150) for k in range(600)]),
        ("ids", [None, *(f"{k % 150:05}" for k in range(600))]),
        ("passed", DAYS.to_period("D")),
        ("passed", DAYS - DAYS[0]),
    ],
)
def test_kinds_that_a_dtype_tells(kind, cells):
    assert kind_of(beside_numbers(cells)) == kind


def test_naming_the_categories_leaves_ids_and_dates_as_they_are():
    assert [kind_of(beside_numbers(cells), ["a"]) for cells in (TOWNS, DAYS)] == ["ids", "passed"]
    assert [kind_of(beside_numbers(cells), ["b"]) for cells in (TOWNS, DAYS)] == ["levels"] * 2
    with pytest.raises(ValueError, match="'b' holds text"):
        kind_of(beside_numbers(["x", "y"]), ["a"])
    with pytest.raises(ValueError, match="only ids, dates or free text"):
        kind_of(pd.DataFrame({"day": DAYS}))


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        ([*map(str, np.arange(40) / 7), "n/a"], "n/a"),
        ([*map(str, np.arange(4000) % 900), "twelve"], "twelve"),
        ([*np.arange(40.0) % 3, "n/a"], "n/a"),
        (["2", "3", "4", "5", "NA"] * 8, "NA"),
        ([f"{k % 4},5" for k in range(41)], "0,5"),
        ([f"${k},200.50" for k in range(1, 200)], r"\$1,200.50"),
        ([f"{k / 4} kg" for k in range(200)], "0.0 kg"),
        (["<0.5", "0.7", "1.2"] * 5, "<0.5"),
        ([*map(str, range(150, 190)), None] * 3, "150"),
    ],
)
@pytest.mark.filterwarnings("ignore:Column .b. holds")
def test_spoilt_numbers_are_refused(cells, shown):
    frame = beside_numbers(pd.Series(cells, dtype=object))
    with pytest.raises(ValueError, match=f"'b'.*'{shown}'.*looks numeric.*categorical_features"):
        kind_of(frame)
    assert kind_of(frame, ["b"]) == "levels"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("trained", "levels", "asked", "codes"),
    [
        (["1", "2", "3+"], ["1", "2", "3+"], [2, 1, 7, None], [1, 0, UNSEEN, HOLE]),
        (["red", "Red ", "red", "tan"], ["red", "tan"], [" RED", "Tan", "n/a"], [0, 1, HOLE]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"], ["aa ", "Aa", "aA"], [2, 1, UNSEEN]),
        (["07", "7", "x"], ["07", "7", "x"], [7], [UNSEEN]),
        (["07", "x", "y"], ["07", "x", "y"], ["7"], [UNSEEN]),
        (["false", "maybe", "true"], ["false", "maybe", "true"], [True, False], [2, 0]),
        ([False, True], [False, True], ["TRUE", "false", "maybe"], [1, 0, UNSEEN]),
        (pd.Categorical([20, 10]), [10, 20], ["20", " 10.0", "x"], [1, 0, UNSEEN]),
        (pd.Categorical(np.float32([0.5, 0.25])), [0.25, 0.5], ["0.50"], [1]),
        (pd.cut([1, 3], [0, 2, 4]), [pd.Interval(0, 2), pd.Interval(2, 4)], ["(2, 4]"], [1]),
    ],
)
def test_a_cell_takes_the_one_level_that_it_can_mean(trained, levels, asked, codes):
    encoding = read_training(None, beside_numbers(trained)).encoding
    assert encoding.levels[1].tolist() == levels
    assert read_rows(None, beside_numbers(asked), encoding).codes[1].tolist() == codes


def test_named_dates_are_found_in_any_unit_or_as_text():
    encoding = read_training(None, beside_numbers(DAYS.as_unit("ns")), ["b"]).encoding
    for cells in (DAYS.as_unit("s"), DAYS.date, DAYS.astype(str)):
        assert_array_equal(read_rows(None, beside_numbers(cells), encoding).codes[1], DAYS.day - 1)


def test_an_unseen_id_is_in_no_group():
    encoding = read_training(None, beside_numbers(TOWNS)).encoding
    table = read_rows(None, beside_numbers(["Town1 ", "city", None]), encoding)
    assert table.groups[0].tolist() == [1, UNSEEN, HOLE] and table.cells.shape == (3, 1)


def test_plain_numbers_are_not_copied():
    X = np.ones((5, 3), np.float32)
    for given in (X, pd.DataFrame(X, copy=False)):
        table = read_training(None, given)
        assert np.shares_memory(table.cells, X)
        assert np.shares_memory(read_rows(None, given, table.encoding).cells, X)


def test_an_encoding_is_saved_as_plain_fields():
    frame = beside_numbers(pd.Categorical(TOWNS)).assign(c=["x", "y"] * 300)
    encoding = read_training(None, frame).encoding
    loaded = from_plain(Encoding, to_plain(encoding))
    assert_array_equal(loaded.centroids[1].means, encoding.centroids[1].means)
    old = from_plain(Encoding, encoding_fields([None, np.array(["z", "Z", ""], object)], [1]))
    assert read_rows(None, beside_numbers(["", "Z"]), old).cells.tolist() == [[0, 2], [1, 1]]
