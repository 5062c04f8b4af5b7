"""What `UCInflation` pays for a gradient, and saves by a warm start."""

from copy import deepcopy
from functools import partial

import numpy as np

from timing.measure import duration, timed, with_spread
from tvpest import UCInflation, datasets
from tvpest.statespace._uc_inflation.fit.likelihood import KimLikelihood
from tvpest.statespace._uc_inflation.kernels.kim import kim_filter
from tvpest.statespace._uc_inflation.kernels.system import build_system


def gradient(n_periods, rounds):
    data = datasets.make_uc_inflation(4, n_periods, random_state=0)
    y, params = data.y.to_numpy(copy=True), np.array(list(data.params.values()))
    calls = (
        lambda: kim_filter(y, *build_system(params, 8)),
        partial(KimLikelihood(y, np.full(16, np.nan)).with_gradient, params),
    )
    alone, both = np.transpose([[timed(call)[0] for call in calls] for _ in range(rounds + 1)][1:])
    return {
        "Model 4": f"T = {n_periods:,}",
        "Likelihood": duration(np.median(alone)),
        "With its gradient, in passes": with_spread(both / alone),
    }


def warm_start(model, rounds):
    """At evenly spaced origins, from the quarter before."""
    y, times = datasets.make_uc_inflation(model, random_state=0).y, []
    for stop in np.linspace(124, len(y), rounds).astype(int):
        earlier = UCInflation(model=model, warm_start=True).fit(y.iloc[: stop - 1])

        def refit(start, stop=stop):
            return deepcopy(start).fit(y.iloc[:stop])

        times.append([timed(partial(refit, s))[0] for s in (UCInflation(model=model), earlier)])
    cold, warm = np.transpose(times)
    return {
        "`UCInflation`": f"Model {model}",
        "Search": duration(np.median(cold)),
        "Warm start, times faster": with_spread(cold / warm),
    }
