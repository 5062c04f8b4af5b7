"""Making lags again, in a sample that a bootstrap drew."""

from tvpest._kernels.jit import kernel
from tvpest._typing import Bools, Floats, Ints


@kernel
def carry_forward(
    drawn: Floats,
    original: Floats,
    observed: Bools,
    links: Ints,
    ratios: Floats,
    effects: Floats,
    coef: Floats,
) -> None:
    """Bring each lag into line with its source, and pass the change on to what depends on it.

    The columns are those of X, of Z and then y. A link is a column, its source and its lag. Its
    `effects` are on the columns of X, whose `coef` are by period.
    """
    for t in range(len(drawn)):
        for i in range(len(links)):
            column, source, lag = links[i, 0], links[i, 1], links[i, 2]
            if observed[t] and lag <= t and observed[t - lag]:
                moved = drawn[t - lag, source] - original[t - lag, source]
                change = original[t, column] + ratios[i] * moved - drawn[t, column]
                drawn[t, column] += change
                for j in range(coef.shape[1]):
                    if j != column:
                        drawn[t, j] += change * effects[i, j]
                    drawn[t, -1] += change * effects[i, j] * coef[t, j]
