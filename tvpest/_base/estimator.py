"""What every estimator has: estimates, a report, its columns, and a stable pickle."""

import inspect
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from tvpest._checks import check_level, warn
from tvpest._data.cells import Table, check_unique
from tvpest._data.dates import show
from tvpest._data.sample import Sample
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.summary import Summary
from tvpest._storage import FORMAT_VERSION, stored, upgrade
from tvpest._typing import Floats
from tvpest.exceptions import BoundaryWarning


class Report(NamedTuple):
    """An estimator's own part of its summary."""

    facts: dict[str, str]
    tests: list[TestResult]
    notes: list[str]


@cache
def _arguments(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)


class Estimator(BaseEstimator):
    """Fitted methods read fitted state only, so ``set_params`` has no effect until a refit."""

    params_: pd.Series
    n_obs_: int
    converged_: bool
    n_iter_: int
    ess_: pd.Series
    _sample = stored(Sample)
    _warnings: list[str]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for `params_`: normal ones, or a sampler's posterior quantiles.

        Parameters
        ----------
        level : float, default=0.95
            The coverage probability.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``; NaN where there is no standard error.
        """
        check_is_fitted(self)
        check_level(level)
        lower, upper = self._interval(level)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.params_.index)

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        margin = special.ndtri((1 + level) / 2) * self.std_errors_.to_numpy()
        return self.params_.to_numpy() - margin, self.params_.to_numpy() + margin

    def summary(self) -> Summary:
        """A report of the fit, to print or to show in a notebook."""
        interval = self.conf_int().add_suffix(" 95%")
        estimates = pd.DataFrame({"estimate": self.params_, "std. error": self.std_errors_})
        report = self._report()
        facts = {"Sample": self._describe_sample(), **report.facts}
        if hasattr(self, "log_likelihood_"):
            facts["Log likelihood"] = (
                f"{self.log_likelihood_:.3f} (AIC {self.aic_:.2f}, BIC {self.bic_:.2f})"
            )
        facts["Converged"] = f"{'yes' if self.converged_ else 'no'} (iterations: {self.n_iter_})"
        table = estimates.join(interval)
        if hasattr(self, "r_hat_"):
            table["R-hat"], table["ESS"] = self.r_hat_, self.ess_.round().astype(int)
        return Summary(type(self).__name__, facts, table, *report[1:], self._warnings)

    def _report(self) -> Report:
        return Report({}, [], [])

    def _describe_sample(self) -> str:
        fitted, *updates = self._sample.blocks
        dates = fitted["dates"]
        span = "" if dates is None else f"{show(dates.min())} to {show(dates.max())}, "
        text = f"{span}{self._n_obs_fitted} complete rows"
        text += ", put in time order" * self._sample.reordered
        if updates:
            text += f"; {self.n_obs_ - self._n_obs_fitted} more by update"
            text += f", to {show(self._sample.last_date)}" * (dates is not None)
            text += ", which the estimates do not use"
        return text

    def _settings(self) -> dict[str, Any]:
        """As ``get_params(deep=False)``, which reads the signature again at every call."""
        if type(self).__module__ != "tvpest":  # a user's subclass may differ
            return self.get_params(deep=False)
        return {name: getattr(self, name) for name in _arguments(type(self))}  # type: ignore[arg-type]

    # Fitting happens on a draft, which replaces the state only once it is complete.

    def _draft(self) -> Any:
        draft = type(self)(**self._settings())
        draft._pending = []
        return draft

    def _warn(self, message: str, category: type[Warning]) -> None:
        """On a draft: warn when the fit is complete, and keep the message for the summary."""
        self._pending.append((message, category))

    def _warn_of_edge(self, names: list[str]) -> None:
        self._warn(
            "On the boundary of the allowed range, and so without a standard error: "
            + ", ".join(f"{name} = {self.params_[name]:.4g}" for name in names)
            + ".",
            BoundaryWarning,
        )

    def _adopt(self, draft: "Estimator") -> None:
        pending = draft.__dict__.pop("_pending")
        for message, category in pending:
            warn(message, category)
        draft._warnings = [message for message, _ in pending]
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(draft.__dict__)

    def _set_estimates(self, names: list[str], values: Floats, cov: Floats) -> None:
        check_unique(names, "A regressor has the name of another parameter:")
        index = pd.Index(names, dtype=object)
        self.params_ = pd.Series(np.array(values), index, copy=False)
        self.cov_params_ = pd.DataFrame(np.array(cov), index, index, copy=False)
        self.std_errors_ = pd.Series(np.sqrt(np.diag(cov)), index, copy=False)

    def _set_likelihood(self, log_likelihood: float, n_params: int) -> None:
        self.log_likelihood_ = float(log_likelihood)
        self.aic_ = 2 * n_params - 2 * self.log_likelihood_
        self.bic_ = n_params * float(np.log(self.n_obs_)) - 2 * self.log_likelihood_

    def _set_features(self, X: Table | None) -> None:
        self.n_features_in_ = 0 if X is None else X.values.shape[1]
        if X is not None and X.names is not None:
            self.feature_names_in_ = np.array(X.names, dtype=object)

    def _check_features(self, X: Table) -> None:
        """Columns that are not those of ``fit`` get scikit-learn's errors and warnings."""
        known = self.feature_names_in_.tolist() if hasattr(self, "feature_names_in_") else None
        if X.names != known or X.values.shape[1] != self.n_features_in_:
            given = X.values if X.names is None else pd.DataFrame(X.values, columns=X.names)
            validate_data(self, given, reset=False, skip_check_array=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade(type(self), state))
