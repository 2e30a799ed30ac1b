"""How a fit ended, and saying so."""

import enum
import inspect
import warnings
from typing import Any


class ConvergenceWarning(UserWarning):
    """A fit did not converge, or could not be verified. Its `status` says why.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=svl.ConvergenceWarning):
        ...     post = svl.fit(svl.Linear(np.eye(2)), [4, 0], svl.GaussianPrior(2), likelihood=svl.GaussianNoise(1))
    """

    __module__ = "sparsevl_jax"


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Attributed to the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "sparsevl_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Status(enum.IntEnum):
    """How a fit ended. The codes are stored in saved posteriors and never change.

    Examples:
        >>> svl.Status(0).name, svl.Status.MAX_ITERATIONS.is_converged()
        ('CONVERGED', False)
    """

    __module__ = "sparsevl_jax"  # pickles then hold a public name

    CONVERGED = 0
    GAUSS_NEWTON_FALLBACK = 1
    MAX_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    ILL_CONDITIONED = 5
    INVALID_INPUT = 6
    PAPER_RULE = 7
    CHAINS_DISAGREE = 8
    UNVERIFIED = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def is_converged(self: Any) -> Any:
        """Also for an array of codes."""
        return (self <= int(Status.GAUSS_NEWTON_FALLBACK)) | (self == int(Status.PAPER_RULE))

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.GAUSS_NEWTON_FALLBACK: "converged, with Gauss-Newton curvature: the Hessian is indefinite or singular",
    Status.MAX_ITERATIONS: "did not converge within max_iterations; raise it, or start closer with init",
    Status.STALLED: "did not converge: it makes no more progress; g may be noisy or not smooth here",
    Status.NOT_FINITE: "did not converge: g or its derivatives are NaN or infinite; check args, or give an init",
    Status.ILL_CONDITIONED: (
        "too ill-conditioned for this precision; use float64 (jax_enable_x64), or else tighten the priors"
    ),
    Status.INVALID_INPUT: "a traced input is invalid; call fit outside jit or vmap to have it named",
    Status.PAPER_RULE: "stopped by the paper's rule, which may be short of the mode",
    Status.CHAINS_DISAGREE: "did not converge: the chains disagree, or need too many weights; raise draws, or use EP()",
    Status.UNVERIFIED: (
        "could not verify the fit: the posterior is too far from its approximation, or the draws disagree; "
        "use Auto(), and if that fails, NUTS() with more draws or SMC() with more particles"
    ),
}
