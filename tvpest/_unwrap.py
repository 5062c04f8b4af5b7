"""The estimator inside pipelines and searches, and the transformers in front of it."""

from typing import Any, NamedTuple

from sklearn.pipeline import Pipeline

from tvpest._typing import Data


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
