"""What one round makes of the population, by either route."""

from typing import Any, NamedTuple

import jax

from sparsevl_jax.groups.hyperprior import Coefficients
from sparsevl_jax.groups.stand_ins import SubjectPrior


class Findings(NamedTuple):
    coefficients: Coefficients
    between: jax.Array  # the subjects' SD in each parameter
    free_energy: jax.Array
    inflation: jax.Array  # how much the population's covariance magnifies a relative error
    inclusion: jax.Array | None = None
    # Rows of the coefficients, the log spreads and the artanh of any correlations: their estimate, and then those of a
    # root of their covariance.
    gaussian: jax.Array | None = None
    is_solved: Any = True  # under these stand-ins


class Update(NamedTuple):
    beliefs: Any  # for the next round
    cavities: SubjectPrior
    changes: jax.Array  # in posterior SDs, with a column for each parameter
    findings: Findings
