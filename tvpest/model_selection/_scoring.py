"""A scorer of predictive densities."""

from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from tvpest._checks import warn
from tvpest._typing import Data
from tvpest._unwrap import unwrap
from tvpest.exceptions import DataWarning


def log_score(estimator: Any, X: Data, y: Data = None, *, Z: Data = None) -> float:
    """The mean one-step-ahead predictive log density. Pass it as ``scoring=log_score``.

    Unlike ``score``, it can tell error distributions apart.

    Parameters
    ----------
    estimator : fitted estimator
        One with a ``log_density`` method, or a pipeline or search that ends in one.
    X, y, Z
        As in its ``fit``. Incomplete rows are skipped.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from tvpest import IVScoreFilter
    >>> from tvpest.datasets import make_iv_score
    >>> data = make_iv_score(design=1, random_state=0)
    >>> data.y[::50] += 15  # outliers
    >>> search = GridSearchCV(
    ...     IVScoreFilter(instruments=["z"]),
    ...     {"distribution": ["normal", "t"]},
    ...     scoring=log_score,
    ...     cv=TimeSeriesSplit(2),
    ... )
    >>> search.fit(data.X, data.y).best_params_
    {'distribution': 't'}
    """
    parts = unwrap(estimator)
    if not hasattr(parts.final, "log_density"):
        raise TypeError(f"{type(parts.final).__name__} has no log_density method to score.")
    densities = parts.final.log_density(parts.transform(X), y, **({} if Z is None else {"Z": Z}))
    if np.isnan(densities).all():
        warn("Every row has a missing value, so the log score is set to 0.", DataWarning)
        return 0.0
    return float(np.nanmean(densities))


def _request_instruments() -> MetadataRequest:
    request = MetadataRequest(owner="log_score")
    request.score.add_request(param="Z", alias=True)
    return request


# Under metadata routing, this is how scikit-learn asks a scorer what to pass to it.
log_score.get_metadata_routing = _request_instruments  # type: ignore[attr-defined]
