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
