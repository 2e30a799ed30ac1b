"""The paper's prior, once flat: its map, and what each solver needs beyond the defaults."""

from sparsevl_jax.priors.sparsified.ep import UnderEP
from sparsevl_jax.priors.sparsified.laplace import PROBE, UnderLaplace

__all__ = ["PROBE", "Sparsified"]


class Sparsified(UnderLaplace, UnderEP):
    pass
