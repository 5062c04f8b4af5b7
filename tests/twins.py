"""The recursions in plain Python, written from the papers' equations in the papers' terms."""

import numpy as np


def score_filter(y, X, start, omega, alpha, gamma, sigma, df=np.inf, implicit=False):
    """Blasques and Stegehuis, equation 8. `y` is net of all but the moving terms."""
    path = [np.array(start, dtype=float)]
    for outcome, x in zip(y, X, strict=True):
        beta, step = path[-1], 0.0
        if not np.isnan(outcome):
            error = outcome - x @ beta
            precision = 1 / sigma**2 if df == np.inf else (df + 1) / (df * sigma**2 + error**2)
            step = alpha * precision * x * error
            if implicit:  # solves step = α · precision · x · (error − x'step)
                step = np.linalg.solve(np.eye(len(x)) + np.outer(alpha * precision * x, x), step)
        path.append(omega + gamma * beta + step)
    return np.array(path)


def gamm_filter(y, X, Z, omega, A, B, moving, decay=1.0):
    """Creal et al., equations 8 and 9. A and B list each lag's diagonal."""
    complete = ~np.isnan(y)
    zz = Z[complete].T @ Z[complete] / complete.sum()
    zx = Z[complete].T @ X[complete][:, moving] / complete.sum()
    f = [omega[moving]] * max(len(B), 1)
    s = [np.zeros(len(moving))] * len(A)
    path = np.tile(omega, (len(y), 1))
    for t in range(len(y)):
        path[t, moving] = f[-1]
        step = np.zeros(len(moving))
        if complete[t]:
            weighted = zx.T @ np.linalg.inv(zz)
            step = np.linalg.solve(weighted @ zx, weighted @ Z[t] * (y[t] - X[t] @ path[t]))
            zz = decay * zz + (1 - decay) * np.outer(Z[t], Z[t])
            zx = decay * zx + (1 - decay) * np.outer(Z[t], X[t, moving])
        s.append(step)
        f.append(
            omega[moving]
            + sum(b * (f[-1 - j] - omega[moving]) for j, b in enumerate(B))
            + sum(a * s[-1 - i] for i, a in enumerate(A))
        )
    return path


def newey_west(series, lags):
    total = series.T @ series
    for lag in range(1, lags + 1):
        cross = series[lag:].T @ series[:-lag]
        total += (1 - lag / (lags + 1)) * (cross + cross.T)
    return total


def differenced_filter(y, X, u, start, first_variance, p, direction=None, implicit=False):
    """A score-driven regression with AR(1) errors and GARCH, in the user's units.

    `p` holds the reported parameters, as arrays over the columns of X. Without a `direction` the
    step is the score's; with one it is GaMM's, for rows of directions and first-stage fits.
    """
    beta, variance, df = np.array(start), first_variance, p.get("df", np.inf)
    path, scales, errors = [], [], []
    for t in range(len(y)):
        path.append(beta)
        scales.append(p["scale"] * np.sqrt(variance))
        step, square, error = 0.0, variance, np.nan
        if t and not np.isnan(y[t] + y[t - 1]):
            x = X[t] - p["ar"] * X[t - 1]
            structural = y[t] - p["ar"] * y[t - 1] - x @ beta - p["lagged_control"] * u[t - 1]
            error = structural - p["control"] * u[t]
            weight = 1 if df == np.inf else (df + 1) / (df + (error / scales[-1]) ** 2)
            if direction is None:
                push, reach, moved = p["gain"] * x * weight / variance, x, error
            else:
                push = p["gain"] * direction[0][t] / variance
                reach = direction[1][t]
                moved = structural
            step = push * moved / (1 + implicit * max(push @ reach, 0))
            square = weight * (error / p["scale"]) ** 2
        errors.append(error)
        if t:
            beta = p["mean"] + p["persistence"] * (beta - p["mean"]) + step
            variance += (p["volatility_persistence"] - 1) * (variance - 1) + p[
                "volatility_gain"
            ] * (square - variance)
    return np.array(path), np.array(scales), np.array(errors)


def adaptive_kalman(y, X, drift, persistence, noise, ar, gain, memory, df):
    """AR(1) coefficients around zero, and AR(1) errors with GARCH and Student-t shocks.

    Returns the filtered coefficients, and each shock's predicted and effective variances.
    """
    m = X.shape[1]
    transition, mean = np.diag([*persistence, ar]), np.zeros(m + 1)
    cov, h = np.diag([*drift / (1 - persistence**2), noise / (1 - ar**2)]), 1.0
    path, predicted, effective = [], [], []
    for outcome, x in zip(y, X, strict=True):
        z, own, used, square = np.append(x, 1), noise * h, noise * h, h
        if not np.isnan(outcome):
            error, spread = outcome - z @ mean, z @ cov @ z
            weight = (df + 1) / (df + error**2 / spread)
            used = own / weight
            square = (weight * (own * error / spread) ** 2 + own - own**2 / spread) / noise
            cov[m, m] += used - own
            kalman_gain = cov @ z / (z @ cov @ z)
            mean, cov = mean + kalman_gain * error, cov - np.outer(kalman_gain, z @ cov)
        path.append(mean[:m])
        predicted.append(own)
        effective.append(used)
        h = 1 + memory * (h - 1) + gain * (square - h)
        mean, cov = transition @ mean, transition @ cov @ transition + np.diag([*drift, noise * h])
    return np.array(path), np.array(predicted), np.array(effective)
