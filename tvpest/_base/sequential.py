"""Where an estimator's rows stand in time, and what users are told when that is in doubt."""

from typing import Any

import numpy as np
import pandas as pd

from tvpest._base.estimator import Estimator
from tvpest._checks import check_flag, warn
from tvpest._data.calendar import infer_calendar
from tvpest._data.dates import show
from tvpest._data.rows import Rows
from tvpest._data.sample import Placement, Sample, first_steps
from tvpest._typing import Floats, Ints
from tvpest.exceptions import DataWarning, LookAheadWarning


class Sequential(Estimator):
    """Its rows are periods, some of which may be missing."""

    def _open_sample(self, rows: Rows) -> Ints:
        """On a draft: start an empty sample on the calendar of `rows`, and give their periods."""
        calendar = infer_calendar(rows.dates)
        steps = first_steps(calendar, rows)
        self._sample = Sample(calendar._asdict(), [], reordered=bool((np.diff(steps) < 0).any()))
        if 2 * len(steps) <= steps.max():
            self._warn(
                f"The dates were read as one row per {calendar.unit}, and {len(steps)} of "
                f"{steps.max() + 1} periods have one. The rest count as missing. Drop the dates "
                "to count rows as consecutive.",
                DataWarning,
            )
        return steps

    def _place(
        self, rows: Rows, resume: bool | str = "auto", *, scoring: bool = False
    ) -> Placement:
        placement = self._sample.place(rows, resume)
        if resume == "auto" and placement.resumes and self._sample.repeats(rows):
            warn(
                "These rows repeat rows of the sample, but have no dates, so they are taken as "
                "the periods after it. Date the rows, or pass the whole sample.",
                DataWarning,
            )
        if scoring and not placement.resumes and not placement.is_sample:
            warn(
                "These rows do not come after the training rows, as happens under KFold, so "
                "this is no test of forecasts. Sort oldest first and use TimeSeriesSplit.",
                LookAheadWarning,
            )
        return placement

    def _place_unseen(self, rows: Rows) -> Ints:
        """The periods between the sample's end and each of the rows of an ``update``."""
        sample = self._sample
        placement = sample.place(rows)
        if not placement.resumes or sample.repeats(rows):
            raise ValueError(
                "update takes only new rows, and these were already seen: "
                + (
                    f"they start at {show(rows.dates.min())}, and the sample runs to "
                    f"{show(sample.last_date)}. Pass only the rows after that."
                    if rows.dates is not None and sample.is_dated
                    else "they repeat rows of the sample."
                )
            )
        if rows.dates is not None and (mismatch := sample.calendar.frequency_mismatch(rows.dates)):
            warn(
                f"The sample has one row per {sample.calendar.unit}, and {mismatch}. Are these "
                "rows at its frequency?",
                DataWarning,
            )
        return placement.steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def forecast_frame(
    mean: Floats, lower: Floats, upper: Floats, index: pd.Index, series: list[str] | None = None
) -> pd.DataFrame:
    """With several `series`, each has the three columns under its name."""
    names = ["mean", "lower", "upper"]
    columns = pd.MultiIndex.from_product([series, names]) if series else names
    return pd.DataFrame(np.stack([mean, lower, upper], -1).reshape(len(index), -1), index, columns)


def bands_frame(bounds: Floats, index: pd.Index, names: list[str]) -> pd.DataFrame:
    """`bounds` is rows × `names` × 2."""
    columns = pd.MultiIndex.from_product([names, ["lower", "upper"]])
    return pd.DataFrame(bounds.reshape(len(index), len(columns)), index, columns)


def read_resume(resume: Any) -> bool | str:
    if isinstance(resume, str) and resume == "auto":
        return resume
    check_flag("resume (if not 'auto')", resume)
    return bool(resume)


def check_no_weights(sample_weight: Any) -> None:
    if sample_weight is not None:
        raise ValueError("sample_weight must be None: rows are periods, and count equally.")
