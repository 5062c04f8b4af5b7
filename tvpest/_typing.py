"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

#: Whatever a user passes as data: an array, a list, or a pandas or polars object.
Data: TypeAlias = Any
#: Columns of ``X``, by label or by position.
ColumnSpec: TypeAlias = str | int | Sequence[str | int] | None
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
