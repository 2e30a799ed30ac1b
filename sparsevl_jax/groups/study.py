"""All the subjects' problems, in the coordinates that a population uses.

Those are x: native parameters, less the centre of their prior, over its SD.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core.batching import in_batches
from sparsevl_jax._core.tree import record
from sparsevl_jax.groups import cubature
from sparsevl_jax.groups.subjects import Subjects
from sparsevl_jax.methods.problem import Problem
from sparsevl_jax.priors import Space

_MOST_AT_ONCE, _MOST_VALUES = 64, 2**21  # of subjects, and of outputs of g among them
_LIGHT = 2**19  # outputs of g in one pass


def each_subject(function: Callable[[jax.Array], Any], subjects: Subjects, runs: int) -> Any:
    """As `vmap` over their numbers, but for some at a time. Each holds the outputs of so many `runs` of g."""
    at_once = np.clip(_MOST_VALUES // (runs * subjects.first.model.outputs.size), 1, _MOST_AT_ONCE)
    return in_batches(function, jnp.arange(subjects.count, dtype=jnp.int32), int(at_once))


def mean_over(present: jax.Array, values: jax.Array) -> jax.Array:
    """Over the first axis, which is that of the subjects."""
    return jnp.mean(values, axis=0, where=(present & ~jnp.isnan(values.T)).T)


@record
class Cohort:
    subjects: Subjects
    space: Space  # from x to the parameters
    trials: jax.Array  # that each subject has observed

    @property
    def size(self) -> int:
        """Of one subject's x."""
        return self.space.layout.size

    @property
    def present(self) -> jax.Array:
        """A subject without data changes nothing for the others."""
        return self.trials > 0

    @property
    def is_light(self) -> bool:
        """Whether a fit's passes over the subjects take less time than optimising their code would."""
        model, runs = self.subjects.first.model, self.size**2 + cubature.points_for(self.size)
        return not self.subjects.first.work.has_slow_g and self.subjects.count * model.outputs.size * runs <= _LIGHT

    def problem(self, subject: jax.Array) -> Problem:
        return replace(self.subjects.at(subject).problem()[0], space=self.space)

    @property
    def fullest(self) -> Problem:
        """That of the subject with the most trials, who gives the noise its default prior."""
        return self.problem(jnp.argmax(self.trials).astype(jnp.int32))

    def each(self, function: Callable[..., Any], *by_subject: Any, runs: int | None = None) -> Any:
        """`function(a subject's problem, *their rows of by_subject)`."""

        def of_subject(subject: jax.Array) -> Any:
            return function(self.problem(subject), *jax.tree.map(lambda leaf: leaf[subject], by_subject))

        return each_subject(of_subject, self.subjects, runs or self.size)

    def log_likelihoods(self, x: jax.Array, noise: jax.Array) -> jax.Array:
        """x has a row for each subject."""
        return self.each(lambda problem, x: log_likelihood(problem, x, noise), x, runs=1)


def log_likelihood(problem: Problem, x: jax.Array, noise: jax.Array) -> jax.Array:
    return problem.data.log_likelihood(problem.model(problem.space.params(x)), noise)


def linearised(problem: Problem, x: jax.Array, noise: jax.Array) -> tuple[jax.Array, ...]:
    """g, its Jacobian in x, and the rows and residual of the least-squares form."""
    eta, by_w = problem.linearise(w := problem.space.params(x))
    rows, residual = problem.least_squares(w, eta, by_w, noise)
    return eta, *(problem.space.by_z(part, problem.space.native(x)) for part in (by_w, rows)), residual
