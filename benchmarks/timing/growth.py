"""Time and memory at the usual size, and at ten times the rows or the columns."""

import numpy as np

from timing.measure import duration, figure, peak_bytes, timed


def run(name, case, rounds):
    """A row of the table. The sizes take turns, and each round has samples of its own."""
    sizes = {"usual": (case.n_rows, case.n_columns), "rows": (10 * case.n_rows, case.n_columns)}
    if case.n_columns:
        sizes["columns"] = case.n_rows, 10 * case.n_columns
    case.make().fit(*case.data(*sizes["usual"], 0))  # compiles
    times, peaks = {size: [] for size in sizes}, {}
    for seed in range(rounds):
        for size, shape in sizes.items():
            data = case.data(*shape, seed)

            def fit(data=data):
                return case.make().fit(*data)

            if not seed:
                peaks[size] = peak_bytes(fit)
            times[size].append(timed(fit)[0])

    def growth(size):
        if size not in sizes:
            return ""
        longer = np.median(np.divide(times[size], times["usual"]))
        return f"{figure(longer)} / {figure(peaks[size] / peaks['usual'])}"

    return {
        "Estimator": name,
        "Usual size": f"{case.n_rows:,} × {case.n_columns or 1}",
        "Time": duration(np.median(times["usual"])),
        "Peak MB": figure(peaks["usual"] / 1e6),
        "10 × rows": growth("rows"),
        "10 × columns": growth("columns"),
    }
