"""The Gibbs sampler of a Markov-switching regression: its steps, in their order."""

import numpy as np

from tvpest._kernels.jit import kernel
from tvpest._kernels.switching import ERA
from tvpest._kernels.switching_chains import draw_path, draw_transitions
from tvpest._kernels.switching_errors import draw_scales, draw_tail
from tvpest._kernels.switching_lags import draw_lags
from tvpest._kernels.switching_means import draw_means
from tvpest._kernels.switching_mixture import draw_labels
from tvpest._kernels.switching_model import Model, Position, path_errors
from tvpest._typing import Floats


@kernel
def sweep(
    model: Model, position: Position, records: Floats, move_paths: bool, rng: np.random.Generator
) -> None:
    """One sweep for each row of `records`, which receives the draw."""
    for record in records:
        for which in range(3):
            if len(position.transitions[which]) > 1:
                if move_paths:
                    draw_path(model, position, which, rng)
                draw_transitions(model, position, which, rng)
        # The paths were drawn with the labels and precisions integrated out, so those come next.
        if len(position.atoms) > 1:
            draw_labels(model, position, path_errors(model.series, position), rng)
        elif position.tail[0] > 0:
            draw_tail(model, position, path_errors(model.series, position), rng)
        draw_means(model, position, rng)
        if position.ar.shape[1]:
            draw_lags(model, position, rng)
        draw_scales(model, position, path_errors(model.series, position), rng)

        position.last_era[0] = position.paths[ERA, -1]
        for i in range(len(record)):
            record[i] = position.record[i]
