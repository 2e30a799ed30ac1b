"""The methods that users choose between, and their options."""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal

import jax

from sparsevl_jax._core.checks import check_count


def _added(default: Any) -> Any:
    """An option that came after the first release. Checkpoints must not see it while it is at its default."""
    return field(default=default, metadata={"added": True})


class Method:
    is_checked: ClassVar[bool] = False  # it samples the joint density itself, whatever its form

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def is_plain(self) -> bool:
        """Whether it does without second attempts and diagnostics."""
        return getattr(self, "search", None) == "plain"

    @property
    def has_full_hessian(self) -> bool:
        """Whether its SDs allow for g's own second derivatives."""
        return False

    def __repr__(self: Any) -> str:
        values = ((one, getattr(self, one.name)) for one in fields(self))
        shown = (f"{one.name}={value!r}" for one, value in values if not (one.metadata and value == one.default))
        return f"{type(self).__name__}({', '.join(shown)})"


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Laplace(Method):
    """Variational Laplace, the paper's method (Eq. 8 to 11).

    Args:
        curvature: `"hessian"` is Eq. 8. `"gauss-newton"` leaves out second derivatives, as VBA does.
        max_iterations: the most steps to take.
        tolerance: stop once the next step is this short, in posterior SDs and in log hyperparameters.
        optimizer: an optax optimiser that searches for the mode. Newton steps finish the search.
        search: `"plain"` makes one search from its start, with no second attempt and no diagnostics, and so compiles
            soonest. `"paper"` is the author's own, which starts at zero and stops early. It has Gauss-Newton curvature
            and its own tolerances, whatever the other options say.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.SparsePrior(2), likelihood=noise, method=svl.Laplace("gauss-newton"))
        >>> post.support().tolist()
        [True, False]
    """

    curvature: Literal["hessian", "gauss-newton"] = "hessian"
    max_iterations: int = 500
    tolerance: float = 1e-8
    optimizer: Any = None
    search: Literal["converged", "plain", "paper"] = _added("converged")

    def __post_init__(self) -> None:
        if self.curvature not in ("hessian", "gauss-newton"):
            raise ValueError(f'curvature must be "hessian" or "gauss-newton", not {self.curvature!r}')
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError("optimizer must be an optax optimiser, such as optax.adam(0.01)")
        if self.search not in ("converged", "plain", "paper"):
            raise ValueError(f'search must be "converged", "plain" or "paper", not {self.search!r}')
        if self.search == "paper" and self.optimizer is not None:
            raise ValueError('search="paper" takes its own steps, and no optimizer')
        _check_stopping_rule(self)

    @property
    def has_full_hessian(self) -> bool:
        return self.curvature == "hessian" and self.search != "paper"


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class EP(Method):
    """Expectation propagation: posterior means, calibrated tests and an accurate evidence.

    Args:
        max_iterations: the most updates to make.
        tolerance: stop once an update would change the marginals this little, in posterior SDs.
        search: `"plain"` makes one search from its start, with no second attempt and no diagnostics, and so compiles
            soonest.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.SparsePrior(2), likelihood=noise, method=svl.EP())
        >>> post.support().tolist()
        [True, False]
    """

    max_iterations: int = 1000
    tolerance: float = 1e-4
    search: Literal["converged", "plain"] = _added("converged")

    def __post_init__(self) -> None:
        if self.search not in ("converged", "plain"):
            raise ValueError(f'search must be "converged" or "plain", not {self.search!r}')
        _check_stopping_rule(self)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Gibbs(Method):
    """Samples which weights are non-zero, under a `SpikeSlabPrior`. For predictors that are correlated.

    Args:
        draws: the steps of its four chains together. By default their number suits the number of weights, and grows
            up to eightfold while the chains disagree.
        seed: of its random numbers.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.SpikeSlabPrior(2), likelihood=noise, method=svl.Gibbs(2000))
        >>> post.support().tolist()
        [True, False]
    """

    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count(100 if self.draws is None else self.draws, "draws", 100)
        check_count(self.seed, "seed", 0)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Importance(Method):
    """Corrects a Gaussian approximation by adaptive importance sampling, and says whether it could.

    Args:
        draws: how many the posterior holds.
        seed: of its random numbers.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.SparsePrior(2), likelihood=noise, method=svl.Importance())
        >>> post.support().tolist()
        [True, False]
    """

    draws: int = 8000
    seed: int = 0

    has_full_hessian = is_checked = True

    def __post_init__(self) -> None:
        check_count(self.draws, "draws", 100)
        check_count(self.seed, "seed", 0)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class SMC(Method):
    """Tempered sequential Monte Carlo: draws from the posterior itself, the evidence, and a check of both.

    Args:
        particles: in all its ten groups; 1,250 by default. More make the answer more precise.
        seed: of its random numbers.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.SparsePrior(2), likelihood=noise, method=svl.SMC())
        >>> post.support().tolist()
        [True, False]
    """

    particles: int | None = None
    seed: int = 0

    has_full_hessian = is_checked = True

    def __post_init__(self) -> None:
        check_count(100 if self.particles is None else self.particles, "particles", 100)
        check_count(self.seed, "seed", 0)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class NUTS(Method):
    """BlackJAX's No-U-Turn sampler, started and scaled by an approximation, with its checks and the evidence.

    Args:
        draws: how many the posterior holds, from its four chains together. By default that is 4,000, and chains that
            mix slowly run up to 16 times as long, and are thinned.
        seed: of its random numbers.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.GaussianPrior(2), likelihood=noise, method=svl.NUTS())
        >>> post.support().tolist()
        [True, False]
    """

    draws: int | None = None
    seed: int = 0

    has_full_hessian = is_checked = True

    def __post_init__(self) -> None:
        check_count(100 if self.draws is None else self.draws, "draws", 100)
        check_count(self.seed, "seed", 0)


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Auto(Method):
    """The quickest method whose answer can be verified: `Importance`, or else `NUTS` or `SMC`; for a spike, `Gibbs`.

    Args:
        seed: of its random numbers.

    Examples:
        >>> model, noise = svl.Linear(np.eye(2)), svl.GaussianNoise(1.0)
        >>> post = svl.fit(model, [8.0, 0.0], svl.SparsePrior(2), likelihood=noise, method=svl.Auto())
        >>> post.support().tolist()
        [True, False]
    """

    seed: int = 0

    has_full_hessian = is_checked = True

    def __post_init__(self) -> None:
        check_count(self.seed, "seed", 0)


def _check_stopping_rule(method: Laplace | EP) -> None:
    check_count(method.max_iterations, "max_iterations")
    if not method.tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, not {method.tolerance!r}")


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be Laplace(), EP(), Gibbs(), Importance(), NUTS(), SMC() or Auto(), not {method!r}"
        )


BY_NAME: dict[str, Method] = {"laplace": Laplace(), "ep": EP(), "gibbs": Gibbs(), "paper": Laplace(search="paper")}
