"""Hwu's model by brute force: one dense Gaussian for every path of the three chains."""

import itertools

import numpy as np
from scipy import special


def enumerate_paths(y, params):
    """The log likelihood given y[0], and the smoothed columns. NaN may follow the first row."""
    n, get = len(y), lambda name: params.get(name, 0.0)
    chains = np.array(list(itertools.product([0, 1], repeat=n)))
    n_chains = 3 if "p3_00" in params else 2
    picks = np.array(list(itertools.product(range(len(chains)), repeat=n_chains))).T
    states, log_prior = [chains[pick] for pick in picks], 0.0
    for c, s in enumerate(states, 1):
        stay = np.array([params[f"p{c}_00"], params[f"p{c}_11"]])
        moves = np.where(s[:, 1:] == s[:, :-1], stay[s[:, :-1]], 1 - stay[s[:, :-1]])
        log_prior += np.log((1 - stay[1 - s[:, 0]]) / (2 - stay.sum()) * moves.prod(axis=1))
    s1, s2, s3 = [*states, 0 * states[0]][:3]
    q, h = get("Q0") + get("Q1") * s1, get("h0") + get("h1") * s2
    phi = np.where(s3, get("phi1"), get("phi0"))
    shift = get("alpha1") * s1 + get("alpha2") * s2 + get("alpha3") * s1 * s2

    # Loadings on 2n independent normals. The first row fixes the diffuse trend, given the gap.
    trend, gap = np.zeros((2, len(q), n, 2 * n))
    gap[:, 0, 0] = h[:, 0] / np.sqrt(1 - phi[:, 0] ** 2)
    trend[:, 0] = -gap[:, 0]
    for t in range(1, n):
        trend[:, t], gap[:, t] = trend[:, t - 1], phi[:, t, None] * gap[:, t - 1]
        trend[:, t, 2 * t] = q[:, t] * get("rho")
        trend[:, t, 2 * t + 1] = q[:, t] * np.sqrt(1 - get("rho") ** 2)
        gap[:, t, 2 * t] = h[:, t]
    base, seen = y[0] - shift[:, :1], np.flatnonzero(~np.isnan(y))[1:]
    loads, errors = (trend + gap)[:, seen], (y - base - shift)[:, seen, None]
    cov = loads @ loads.swapaxes(1, 2)
    solved = np.linalg.solve(cov, np.concatenate([errors, loads], axis=2))
    squares = (errors * solved[:, :, :1]).sum(axis=(1, 2))
    log_joint = log_prior - (squares + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    weights = special.softmax(log_joint)

    projected = loads.swapaxes(1, 2) @ solved
    means = base + (trend @ projected[:, :, :1])[:, :, 0]
    variances = (trend * (trend - trend @ projected[:, :, 1:])).sum(axis=2)
    mean = weights @ means
    return special.logsumexp(log_joint), {
        "trend": mean,
        "gap": weights @ (gap @ projected[:, :, :1])[:, :, 0],
        "shift": weights @ shift,
        "trend_std": np.sqrt(weights @ (variances + (means - mean) ** 2)),
        "trend_volatility": weights @ q,
        "gap_volatility": weights @ h,
        "persistence": weights @ phi,
        "high_trend_volatility": weights @ s1,
        "high_gap_volatility": weights @ s2,
        "high_persistence": weights @ (phi > min(get("phi0"), get("phi1"))),
    }
