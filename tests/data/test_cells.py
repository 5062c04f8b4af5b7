from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tvpest._data.cells import read_table


@pytest.mark.parametrize(
    "data",
    [
        [" 1.5 ", ".", "\N{MINUS SIGN}2"],
        ["1.5", "NA", "-2e0"],
        np.array([b"1.5", b"", b"-2"]),
        [Decimal("1.5"), None, -2],
        pd.Series([1.5, None, -2], dtype="Float64"),
        pd.Series(["1.5", None, "-2"], dtype="string"),
        pd.Series([1.5, None, -2], dtype="category"),
        np.ma.array([1.5, 99, -2], mask=[0, 1, 0]),
        pl.Series([1.5, None, -2]),
        pa.table({"a": [1.5, None, -2]}),
    ],
)
def test_numbers_and_missing_values(data):
    np.testing.assert_array_equal(read_table(data, "y").values, [[1.5], [np.nan], [-2]])


@given(st.lists(st.floats(-1e100, 1e100), min_size=1))
def test_text_gives_back_the_same_floats(values):
    assert read_table([repr(value) for value in values], "y").values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("cell", "error", "message"),
    [
        ("1,5", ValueError, "decimal="),
        ("1_5", ValueError, "not a number"),
        ("-inf", ValueError, "infinity"),
        ({}, TypeError, "not dict"),
        (pd.Timestamp("2020"), TypeError, "set_index"),
    ],
)
def test_a_bad_cell_is_located(cell, error, message):
    with pytest.raises(error, match=f"X, column 'b', row 1: .*{message}"):
        read_table(pd.DataFrame({"a": [1, 2], "b": [1, cell]}), "X")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 2], [3]], "same length"),
        (np.ones((2, 2, 2)), "3 dimensions"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "more than one column named 'a'"),
        (pd.DataFrame([[1, 2]], columns=["a", 0]), "mix text"),
    ],
)
def test_bad_shapes_and_names(data, message):
    with pytest.raises(ValueError, match=message):
        read_table(data, "X")
