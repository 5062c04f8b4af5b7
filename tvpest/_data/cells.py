"""Any container of numbers, as a float array with NaN for what is missing."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tvpest._checks import as_name, quote
from tvpest._data.spellings import looks_like_date
from tvpest._typing import Bools, Data, Floats

_MISSING_TEXT = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>"})
#: Beyond this, sums of squares overflow.
_LARGEST = 1e100
#: The start of a category's name: a letter, an ordinal, a range such as 18-24, or a bound.
_WORD = re.compile(r"[^\W\d]|\d+(st|nd|rd|th)\b|\d+ ?[-–] ?\d+$|\d+\+$|[<>]|[(\[].*, .*[)\]]$")
_DATES_IN_INDEX = (
    "Dates belong in the index of a pandas frame: use set_index, or index_col in read_csv. "
    "For a polars frame, call to_pandas() first."
)


class Table(NamedTuple):
    values: Floats  #: rows × columns, C-ordered, and never the user's own memory
    names: list[str] | None
    labels: pd.Index | None
    is_vector: bool  #: the input had one dimension
    #: A frame's column labels, if they are no names, such as maturities.
    keys: list[str] | None = None

    def select(self, rows: Bools) -> "Table":
        labels = None if self.labels is None else self.labels[rows]
        return self._replace(values=self.values[rows], labels=labels)


def read_table(data: Data, role: str) -> Table:
    """Read `data`, which messages call `role`."""
    index = index_of(data)
    data = as_pandas_or_numpy(data, role)
    names = column_names(data, role)
    cells = data if isinstance(data, np.ndarray) else data.to_numpy()
    is_vector = cells.ndim == 1
    if is_vector:
        cells = cells[:, None]

    def where(row: int, column: int) -> str:
        label = f"row {row if index is None else index[row]}"
        if is_vector:
            return f"{role}, {label}"
        return f"{role}, column {names[column] if names else column!r}, {label}"

    if cells.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {role} holds complex numbers.")
    if cells.dtype.kind in "fiub":
        values = np.array(cells, dtype=np.float64, order="C")
    else:
        values = np.empty(cells.shape)
        for (row, column), cell in np.ndenumerate(cells):
            try:
                values[row, column] = _to_float(cell)
            except (TypeError, ValueError) as error:
                cause = _holds_categories(cells[:, column], cell, role) or error
                raise type(error)(f"{where(row, column)}: {cause}") from None

    too_large = np.abs(values) > _LARGEST
    if too_large.any():
        row, column = np.argwhere(too_large)[0].tolist()
        raise ValueError(
            f"{where(row, column)}: {values[row, column]} is infinity or too large to compute "
            "with. Use NaN for a missing value."
        )
    keys = None
    if names is None and isinstance(data, pd.DataFrame):
        keys = list(map(str, data.columns))
    return Table(values, names, index, is_vector, keys)


def index_of(data: Data) -> pd.Index | None:
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def as_pandas_or_numpy(data: Data, role: str) -> Any:
    """`data` as a frame, a series or an array of one or two dimensions, its cells untouched."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if sparse.issparse(data):
        raise TypeError(f"{role} is sparse, and dense data are required. Use {role}.toarray().")
    if hasattr(data, "get_columns"):  # polars, whose own conversion would need pyarrow
        return pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):  # Arrow
        return data.to_pandas()
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, np.ma.getdata(data).astype(object))
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {role} are not all of the same length.") from None
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{role} must be an array, a list or a frame with one row per period; "
            f"got {type(data).__name__} with {array.ndim} dimensions."
            + (" Put a single value in a list." if np.isscalar(data) else "")
        )
    return array


def column_names(data: Any, role: str) -> list[str] | None:
    """A frame's column labels if they are text or have levels. Others are not names."""
    if isinstance(data, pd.Series):
        return [as_name(data.name)] if isinstance(data.name, str | tuple) else None
    if not isinstance(data, pd.DataFrame):
        return None
    labels = list(map(as_name, data.columns.tolist()))
    names = [str(label) for label in labels if isinstance(label, str)]
    if not names:
        return None
    if len(names) < len(labels):
        raise ValueError(
            f"The column labels of {role} mix text with other types. "
            f"Use {role}.columns = {role}.columns.astype(str)."
        )
    check_unique(names, f"{role} has more than one column named")
    return names


def check_has_columns(X: Table, remedy: str = "") -> None:
    """In scikit-learn's words, which its checks look for."""
    if X.values.shape[1] == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={X.values.shape}) while a minimum of 1 is required.{remedy}"
        )


def check_unique(names: list[str], complaint: str) -> None:
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"{complaint} {quote(repeated)}. Rename or drop the column.")


def _holds_categories(column: np.ndarray, cell: Any, role: str) -> str | None:
    """Advice for a column of words, as opposed to one of numbers with a stray word."""
    if not isinstance(cell, pd.Interval):  # which pd.cut makes
        texts = [str(item).strip() for item in column[:200][~pd.isna(column[:200])]]
        texts = [text for text in texts if text.lower() not in _MISSING_TEXT]
        words = [text for text in texts if _WORD.match(text) and not looks_like_date(text)]
        if len(words) <= 0.9 * len(texts) or not isinstance(cell, str):
            return None
    advice = "Turn it into dummies, with pd.get_dummies(X, drop_first=True) or a OneHotEncoder."
    advice = "The outcome must be numeric." if role == "y" else advice
    return f"{str(cell)!r} is not a number: the column holds categories. {advice}"


def _to_float(cell: Any) -> float:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return _text_to_float(str(cell))
    if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)
    if cell is None or cell is pd.NA:
        return np.nan
    if isinstance(cell, complex):
        raise ValueError("Complex data not supported.")
    is_date = isinstance(cell, np.datetime64) or hasattr(cell, "year")
    raise TypeError(
        f"argument must be a string or a real number, not {type(cell).__name__} ({cell})."
        + (f" {_DATES_IN_INDEX}" if is_date else "")
    )


def _text_to_float(text: str) -> float:
    stripped = text.strip()
    if stripped.lower() in _MISSING_TEXT:
        return np.nan
    try:
        if "_" not in stripped:  # Python would read 1_2 as twelve
            return float(stripped.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        pass
    if looks_like_date(stripped):
        hint = _DATES_IN_INDEX
    elif re.fullmatch(r"[-+]?[$€£]?\d[\d.,]* ?[%$€£]?", stripped) and set(stripped) & set("%$€£"):
        hint = "Remove the sign of its unit, as in column.str.strip('%$€£')."
    elif re.fullmatch(r"\([$€£]?\d[\d.,]*%?\)|\d[\d.,]*-", stripped):
        hint = "If it is negative, write it with a minus sign in front."
    elif ";" in stripped or "\t" in stripped:
        hint = "Tell pandas.read_csv what separates the columns, with sep=."
    elif re.fullmatch(r"[-+\N{MINUS SIGN}]?\d[\d.,'\s]*([eE][-+]?\d+)?", stripped):
        hint = "Tell pandas.read_csv about decimal= or thousands=."
    else:
        hint = (
            "Missing values are '.', 'NA' or empty. Give pandas.read_csv any other mark for them "
            "as na_values=, and any lines of headers or notes as skiprows= or skipfooter=."
        )
    raise ValueError(f"{text!r} is not a number. {hint}")
