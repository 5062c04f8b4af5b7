"""The losses of rolling forecasts, on the origins that they share."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tvpest._checks import check_choice, check_integer, quote
from tvpest._data.rows import read_series_pair
from tvpest._typing import Data

_COLUMNS = ["origin", "horizon", "forecast", "actual"]
#: What each loss is called.
LOSSES = {
    "squared": "squared error",
    "absolute": "absolute error",
    "crps": "CRPS",
    "log_score": "negative log score",
}


def shared_results(named: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The errors, any scores, and whether each quantile was hit. Each has a column per model.

    They are indexed by origin and horizon, and are NaN where any model has no error.
    """
    if not named:
        raise ValueError("There are no forecasts to compare.")
    frames = {}
    for name, frame in named.items():
        if not isinstance(frame, pd.DataFrame) or not set(_COLUMNS) <= set(frame.columns):
            raise ValueError(
                f"{name!r} must be a result of rolling_forecast, with columns {quote(_COLUMNS)}."
            )
        kept = [column for column in frame if _is_result(column)]
        frames[name] = frame.set_index(["origin", "horizon"])[kept].astype(float)
        if not frames[name].index.is_unique:
            raise ValueError(f"{name!r} has more than one forecast for an origin and horizon.")
    joined = pd.concat(frames, axis=1, join="inner", names=["model", None]).sort_index()
    if joined.empty:
        kinds = {name: str(frame["origin"].dtype) for name, frame in named.items()}
        hint = f" Their origins are of different types: {kinds}." * (len(set(kinds.values())) > 1)
        raise ValueError(f"The forecasts have no origin and horizon in common.{hint}")
    columns = joined.columns.unique(1)
    found = {column: joined.xs(column, axis=1, level=1) for column in columns}
    actual = found.pop("actual")
    if (actual.max(axis=1) - actual.min(axis=1) > 1e-6 * actual.abs().max(axis=None)).any():
        raise ValueError("The forecasts are of different outcomes: their 'actual' values differ.")
    found = {"error": actual - found.pop("forecast")} | {
        name: (actual[values.columns] <= values).where(values.notna()) if name[0] == "q" else values
        for name, values in found.items()
    }
    is_shared = found["error"].notna().all(axis=1)
    return {name: values.astype(float).where(is_shared, axis=0) for name, values in found.items()}


def loss_pairs(
    first: Data, second: Data, horizon: int | None, loss: str
) -> tuple[pd.DataFrame, int]:
    """Origins × 2, in time order, and the horizon. Lower is better."""
    check_choice("loss", loss, list(LOSSES))
    if horizon is not None:
        check_integer("horizon", horizon, 1)
    column = "error" if loss in ("squared", "absolute") else loss
    if any("forecast" in getattr(errors, "columns", ()) for errors in (first, second)):
        pairs = shared_results({"first": first, "second": second}).get(column)
        if pairs is None or pairs.shape[1] < 2:
            raise ValueError(f"loss={loss!r} needs rolling_forecast(..., density=True) for both.")
        pairs, horizon = at_horizon(pairs, horizon)
    else:
        pairs = read_series_pair({"first": first, "second": second})
    losses = {"squared": np.square, "absolute": np.abs, "crps": np.positive}.get(loss, np.negative)
    return losses(pairs), horizon or 1


def at_horizon(results: pd.DataFrame, horizon: int | None) -> tuple[pd.DataFrame, int]:
    available = results.index.unique("horizon").tolist()
    if horizon is None and len(available) == 1:
        horizon = available[0]
    if horizon is None or horizon not in available:
        raise ValueError(f"The results share the horizons {available}. Choose one with horizon=.")
    return results.xs(horizon, level="horizon"), horizon


def _is_result(column: Any) -> bool:
    pattern = r"forecast|actual|log_score|crps|pit|q(0\.\d+|[\d.]+e-\d+)"
    return isinstance(column, str) and bool(re.fullmatch(pattern, column))
