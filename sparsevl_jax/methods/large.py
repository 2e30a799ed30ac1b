"""When a `Linear` model is fitted on a working set, how large that is, and whether it has served."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.status import Status
from sparsevl_jax.methods.options import EP, Laplace, Method
from sparsevl_jax.methods.problem import Inference, rows_of_a_set
from sparsevl_jax.models import LinearModel
from sparsevl_jax.numerics.matrices import Sparse
from sparsevl_jax.numerics.working_set import Errors
from sparsevl_jax.priors import Space

if TYPE_CHECKING:
    from sparsevl_jax.methods.inputs import Inputs

FIRST_SIZE, _LARGEST_SIZE = 64, 1024
# Products in one full factorisation for each search. Below it, tracing a working set takes longer than it saves.
LEAST_WORK = 2e9
LARGEST_DENSE = 2**22  # elements; a sparse matrix of no more is fitted as a dense one
LARGEST_FALLBACK = 2**25  # and one of no more, if no set has served
_ALLOWED = {"precision": 0.1, "noise": 0.25, "worst": 0.2}  # of the `Errors`, for a set to serve
_ALLOWED_IN_EVIDENCE = 0.5  # nats
_LARGEST_WHOLE = 8192  # columns; a sparse matrix too large for that gets a set of them all, if it has no more
_PANELS = 8  # a row costs a set the square of its size, and the set of all columns about this many times their number
_COPIES = 22  # of the rows that it factorises, that a fit may need
ADVICE = "no working set could stand in for X, and the full method needs too much memory; try a sparser prior"


def sizes(inputs: "Inputs", method: Method, *, may_repeat: bool) -> list[int]:
    """Of the sets to try in turn; 0 is the full method. A trace cannot repeat a fit, and so gets one."""
    model = inputs.model
    if not isinstance(model, LinearModel):
        return [0]
    (n, p), is_sparse = model.matrix.shape, isinstance(model.matrix, Sparse)
    ((_, likelihood),) = inputs.pairs
    # The rows of a tall model with white noise are compressed once, which costs as much as some iterations.
    rows = max(p, n / 30) if n > 2 * p and likelihood.is_white_noise else n
    must_stay_sparse = is_sparse and n * p > LARGEST_DENSE
    work = rows * p * min(n, p)
    pays = may_repeat and work >= 4 * FIRST_SIZE * n * p and work * _searches(inputs, method) >= LEAST_WORK
    if not (must_stay_sparse or pays) or min(n, p) <= FIRST_SIZE or not _can_take(inputs, method, must_stay_sparse):
        return [0]

    def has_room(rows: int) -> bool:
        return memory.allows(_COPIES * rows * p * np.dtype(inputs.dtype).itemsize)

    found = [size := FIRST_SIZE]
    while may_repeat and (larger := min(4 * size, min(n, p) // 4, _LARGEST_SIZE)) >= 1.5 * size:
        size = larger
        if has_room(rows_of_a_set(size, n, p)):
            found.append(size)
    if may_repeat and has_room(n) and (not is_sparse or n * p <= LARGEST_FALLBACK):
        return [*found, 0]
    if may_repeat and p <= _LARGEST_WHOLE and has_room(rows_of_a_set(p, n, p)):
        return [FIRST_SIZE, *(size for size in found[1:] if size**2 < _PANELS * p), p]
    return found


def _searches(inputs: "Inputs", method: Method) -> int:
    """EP makes one for each prior that it averages over."""

    def families(prior: Any) -> list[Any]:
        return [one.families(jnp.ones((), inputs.dtype)) for one in Space.of(prior, inputs.dtype).priors]

    return max(1, *map(len, jax.eval_shape(families, inputs.prior))) if isinstance(method, EP) else 1


def _can_take(inputs: "Inputs", method: Method, has_no_choice: bool) -> bool:
    """The likelihood may only scale X's rows, and the priors its columns."""
    (y, likelihood), (n, p) = inputs.pairs[0], inputs.model.matrix.shape  # type: ignore[union-attr]
    space = jax.eval_shape(lambda prior: Space.of(prior, inputs.dtype), inputs.prior)
    by_rows = inputs.model.outputs.size == y.size == n and likelihood.has_independent_rows
    if not (by_rows and likelihood.knows_typical_eta and space.is_elementwise):
        return False
    if not isinstance(method, Laplace):
        return isinstance(method, EP) and (has_no_choice or not space.is_gaussian)
    # Which mode a search finds turns on small changes of its start, and so on all that it learns while it is dense.
    term = jax.eval_shape(lambda one, y: one.bound(jnp.asarray(y, inputs.dtype), y.shape, True), likelihood, y)
    learns = space.learned_size or (p >= n and term.learned_size)
    has_diagonal = method.search != "paper" and (term.is_concave or p > n)
    return has_diagonal and (has_no_choice or (space.is_sparse and not learns))


def of_families(errors: Errors, free_energies: jax.Array, converged: jax.Array) -> Errors:
    """The largest among the priors that might carry weight, were their evidence far more wrong than it seems.

    On correlated columns it can be six times as wrong, and is then too low. So an error that way counts twice.
    """
    highest = free_energies + 5 * (errors.log_evidence + errors.shortfall)
    counts = ~(highest + 5 < jnp.nanmax(free_energies - errors.log_evidence))
    return Errors(*(jnp.max(jnp.where(converged, values, jnp.inf), where=counts, initial=0) for values in errors))


def judged(inference: Inference, errors: Errors | None) -> Inference:
    """An evidence that is in doubt leaves the rest of the posterior good."""
    if errors is None:
        return inference
    report = inference.report
    serves = jnp.stack([getattr(errors, name) <= allowed for name, allowed in _ALLOWED.items()]).all()
    status = jnp.where(report.converged & ~serves, int(Status.UNVERIFIED), report.status)
    return inference._replace(
        report=report._replace(status=status), diagnostics={"free_energy_error": errors.log_evidence}
    )


def has_served(posterior: Any, *, for_evidence: bool) -> bool:
    if posterior.status is Status.INVALID_INPUT:
        return True
    is_sure = not for_evidence or posterior._diagnostics["free_energy_error"] <= _ALLOWED_IN_EVIDENCE
    return bool(posterior.status.is_converged() and is_sure)
