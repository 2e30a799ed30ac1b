"""What both ways of reducing report, beside the posterior."""

from typing import NamedTuple

import jax

SLACK = 1e-3  # relative; by which rounding may make a prior seem wider
WIDER = (
    "prior is wider than that of the fit, which says little beyond its own; fit under the wider one, and reduce that"
)
UNLIKE = (
    "prior allows values that the fit's own did not, or changes its bounds or its sparsify transform other than by "
    "a zero scale; fit again, or with method=EP() for a sparse prior"
)


class NoiseChange(NamedTuple):
    ratio: jax.Array  # of the new precision to the old
    added_misfit: jax.Array  # in the old noise's variances
