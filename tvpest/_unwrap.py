"""The estimator inside pipelines and searches, and the transformers in front of it."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags

from tvpest._base.sequential import SequentialEstimator
from tvpest._typing import Data, Floats


class Parts(NamedTuple):
    transformers: list[Any]
    final: Any

    def transform(self, X: Data) -> Data:
        for transformer in self.transformers:
            X = transformer.transform(X)
        return X


def unwrap(model: Any) -> Parts:
    """A fitted search stands for its best estimator, and an unfitted one for its template."""
    transformers = []
    while True:
        if isinstance(model, Pipeline):
            *steps, model = (step for _, step in model.steps)
            transformers += [step for step in steps if step not in (None, "passthrough")]
        elif all(hasattr(model, name) for name in ("estimator", "refit", "cv")):
            if model.refit is False:
                raise ValueError("A search with refit=False keeps no model to predict with.")
            model = getattr(model, "best_estimator_", model.estimator)
        else:
            return Parts(transformers, model)


def takes_gaps(model: Any) -> bool:
    """Whether rows with missing values can pass through all of it."""
    transformers, final = unwrap(model)
    parts = [model, *model.get_params().values()]
    # An imputer hands on no missing value, and nor does a tvpest transformer.
    if any(hasattr(part, "missing_values") or is_filtering_step(part) for part in parts):
        return True
    return all(map(_allows_nan, [*transformers, final]))


def is_filtering_step(part: Any) -> bool:
    """Whether it is a transformer that has a sample, and moves on from its end."""
    return isinstance(part, SequentialEstimator) and hasattr(type(part), "transform")


def held_out_errors(model: Any, X: Any, y: Floats) -> Floats:
    """Each fifth of the rows in turn, by a fit to the others.

    A flexible model's residuals are far smaller than its errors will be. Blocks keep neighbours
    together, and for autoregressions are as good as later rows (Bergmeir, Hyndman and Koo, 2018).
    """
    if len(y) < 10:
        raise ValueError(
            f"A distribution needs at least 10 errors to go by, and there are {len(y)}."
        )
    while hasattr(model, "best_estimator_"):
        model = model.best_estimator_
    return y - np.ravel(cross_val_predict(model, X, y, cv=KFold(5)))


def _allows_nan(estimator: Any) -> bool:
    if isinstance(estimator, FunctionTransformer):
        return not estimator.validate
    if isinstance(estimator, ColumnTransformer):
        parts = [part for _, part, _ in estimator.transformers] + [estimator.remainder]
        return all(isinstance(part, str) or _allows_nan(part) for part in parts)
    if isinstance(estimator, Pipeline):
        transformers, final = unwrap(estimator)
        return all(map(_allows_nan, [*transformers, final]))
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan
