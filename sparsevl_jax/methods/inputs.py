"""The arguments of a fit, checked and flattened, and the problem that they state."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sparsevl_jax._core import labels
from sparsevl_jax._core.batching import when
from sparsevl_jax._core.checks import Condition, all_hold, check_count, raise_on_failure
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.settings import Settings
from sparsevl_jax._core.sharding import check_unsharded
from sparsevl_jax._core.tree import PyTree, record, static
from sparsevl_jax._core.watching import Watch
from sparsevl_jax.effects.survey import Structure, survey
from sparsevl_jax.likelihoods import observations, reading
from sparsevl_jax.likelihoods.filtering.term import Filtered
from sparsevl_jax.likelihoods.unrolling import Unrolled
from sparsevl_jax.methods import sizes
from sparsevl_jax.methods import starts as starting
from sparsevl_jax.methods.multilevel import marginal
from sparsevl_jax.methods.options import Method
from sparsevl_jax.methods.problem import Problem, Start
from sparsevl_jax.methods.reference import with_reference_scales
from sparsevl_jax.models import Linear, LinearModel, Model, flatten_model
from sparsevl_jax.models.signature import rows_of
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.matrices import Sparse
from sparsevl_jax.numerics.special import agree
from sparsevl_jax.priors.space import Space, flatten_priors, layout_of, prepared

_LONG_JACOBIAN = 1e7  # in elements computed


class Work(NamedTuple):
    """Of one iteration."""

    products: int  # in its factorisation
    has_slow_g: bool


@record
class Inputs:
    """The arguments of `fit`, checked and flattened."""

    model: Model
    pairs: observations.Pairs
    prior: PyTree
    init: starting.Values
    starts: starting.Values
    count: int = static()  # of starts to draw
    dtype: Any = static()
    watch: Watch | None = None
    may_be_empty: bool = static(default=False)  # as one subject among many may be
    effects: Structure | None = None
    is_eager: bool = static(default=False)  # it is one fit, outside any trace, whose result someone will read

    @classmethod
    def of(cls, *arguments: Any) -> "Inputs":
        inputs = cls.unchecked(*arguments)
        raise_on_failure(inputs.conditions())
        return inputs._surveyed(*arguments[:5]) if inputs.has_effects else inputs

    @classmethod
    def unchecked(
        cls, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree, init: PyTree, starts: Any
    ) -> "Inputs":
        """Types and structures are checked, but no values."""
        if not callable(g):
            raise TypeError(f"g must be callable, not a {type(g).__name__}; for a design matrix use Linear(X)")
        check_unsharded((g, y, prior, args, likelihood, init, starts))
        count = starts if isinstance(starts, int | np.integer) else 1
        check_count(count, "starts")
        of_data, layout = labels.axes_of(y, "y"), layout_of(prior)
        (model, dtype, by_position), pairs = reading.model_and_pairs(
            lambda read, data: flatten_model(g, args, layout, data, read), g, y, likelihood
        )
        matrices = labels.axes_of(args, "args", rows=False, columns=by_position)
        labels.check_order([*of_data, *rows_of(g, args), *matrices, *Settings.axes(likelihood)])
        of_parameters = [*Settings.axes(prior), *labels.axes_of(init, "init"), *labels.axes_of(starts, "starts")]
        labels.check_order(of_parameters, [*Settings.axes(g)[1:], *matrices])
        pairs = [(leaf, one.prepared(leaf, dtype)) for leaf, one in pairs]
        listed = starting.as_values(None if count is starts else starts, prior, "starts")
        first, prior = starting.as_values(init, prior, "init"), prepared(prior, dtype)
        return cls(model, pairs, prior, first, listed, int(count), dtype)

    @property
    def has_effects(self) -> bool:
        return any(one.is_integrated for one in flatten_priors(self.prior)[0])

    def _surveyed(self, g: Any, y: PyTree, prior: PyTree, args: Any, likelihood: PyTree) -> "Inputs":
        """With the structure of its random effects. They have no start of their own."""
        g = Partial(Linear.__call__, g) if isinstance(g, Linear) else g

        def traced_on(layout: Layout) -> Any:
            trace = lambda read, data: flatten_model(g, args, layout, data, read)  # noqa: E731
            return reading.model_and_pairs(trace, g, y, likelihood)[0].model

        def of_others(values: starting.Values) -> starting.Values:
            priors = flatten_priors(prior)[0]
            return [None if one.is_integrated else value for one, value in zip(priors, values, strict=True)]

        model = traced_on(self.layout) if self.model.is_linear else self.model
        effects = survey(traced_on, model, self.pairs, prior, self.init)
        return replace(self, model=model, effects=effects, init=of_others(self.init), starts=of_others(self.starts))

    @property
    def layout(self) -> Layout:
        return layout_of(self.prior)

    @property
    def work(self) -> Work:
        model, n, p = self.model, self.model.outputs.size, self.layout.size
        if isinstance(model, LinearModel):
            return Work(n * p * min(n, p), False)
        return Work(n * p * p, model.program.has_loops or model.program.elements * p >= _LONG_JACOBIAN)

    def has_data(self) -> Any:
        return sum(one.is_observed(y).any() for y, one in self.pairs) > 0

    def conditions(self) -> Iterator[Condition]:
        yield from observations.conditions(self.pairs, self.model.outputs)
        yield self.has_data() | self.may_be_empty, "y has no observed value: all are NaN or have zero weights"
        yield from starting.conditions(self.init, self.prior, "init")
        yield from starting.conditions(self.starts, self.prior, "starts")

    @property
    def has_state_noise(self) -> bool:
        return isinstance(self.model, Unrolled) and self.model.system is not None

    def problem(self, *, integrated: bool = True) -> tuple[Problem, Start, jax.Array]:
        """Inside a trace: the problem, its starts, and whether the inputs are valid."""
        space = Space.of(self.prior, self.dtype)
        unknowns = space.layout.size + self.has_state_noise * self.model.outputs.size
        data = observations.Observations.of(self.pairs, self.model.outputs, unknowns, self.dtype)
        start = starting.single(space, self.init)
        if jax.tree.leaves(self.starts):
            start = starting.listed(space, self.init, self.starts)
        first = jnp.atleast_2d(start.params)[0]
        if self.effects:
            first = marginal.at_their_means(self.effects, first)
        problem = Problem(self.with_y().in_precision(self.dtype), data, space, self.watch).without_idle_rows(first)
        stated = problem
        if integrated and self.has_state_noise:
            unrolled: Any = problem.model
            model, data = Filtered.of(unrolled.filter(problem.data, self.pairs, first), problem.data, first)
            problem = replace(problem, model=model, data=data)
        if integrated and self.effects:
            problem, start = marginal.of(problem, start, self.effects)
        else:
            problem = with_reference_scales(problem, first)
        if self.count > 1:
            start = starting.drawn(problem.space, start, self.count)
        # Priors check themselves when they are built, so theirs count only here.
        traced = [condition for prior in flatten_priors(self.prior)[0] for condition in prior.conditions()]
        valid = all_hold([*self.conditions(), *traced, *problem.model.conditions()])
        valid &= self.leaves_out_gaps(stated, first)
        if self.effects:
            valid &= self.effects.is_valid
        if integrated and self.has_state_noise:
            valid &= ~jnp.isnan(self.state_sds(problem, first)).any()
        return problem, jax.lax.stop_gradient(start), valid

    def state_sds(self, problem: Problem, w: jax.Array) -> jax.Array:
        """Of each step but the last, from the inputs as they were given: the problem has filled their gaps."""
        unrolled: Any = self.with_y()
        return unrolled.filter(problem.data.integral.stated, self.pairs, w).state_sds(w)[:-1]

    def with_y(self, gap: Any = None) -> Model:
        """The model, which may read y; with this value for each NaN, if one is given."""
        return self.model.given([jnp.asarray(y) for y, _ in self.pairs], gap)

    def leaves_out_gaps(self, problem: Problem, w: jax.Array) -> Any:
        """False if a log density that counts is NaN for a gap in y, or takes the gap for 0 or 1, as a cast does."""
        if not (isinstance(self.model, TracedModel) and self.model.reads_y and self.model.may_have_gaps):
            return True

        def check() -> jax.Array:
            inputs, data, at = jax.lax.stop_gradient((replace(self, watch=None), problem.data, problem.nearby(w)))
            terms = jax.lax.map(lambda gap: inputs.with_y(gap)(at), jnp.array([np.nan, 0, 1], jnp.float32))
            as_given, zero, one = map(data.where_observed, terms)
            # A 0 that has no term of its own is no observation, as a row that is censored at time 0 is not.
            is_gap = data.where_observed(jnp.ones_like(zero)) == 0
            zero_tells = ~is_gap.any() | jnp.any(terms[1] != 0, where=is_gap)
            is_taken = ~agree(zero, one) & ((agree(as_given, zero) & zero_tells) | agree(as_given, one))
            return ~jnp.any(is_taken | (jnp.isnan(as_given) & ~(jnp.isnan(zero) & jnp.isnan(one))))

        return when(jnp.array([jnp.isnan(y).any() for y, _ in self.pairs]).any(), check, jnp.array(True))

    def with_fixed_data(self) -> "Inputs":
        return replace(self, pairs=[(jax.lax.stop_gradient(y), one) for y, one in self.pairs])

    def on_set(self, size: int) -> "Inputs":
        """To be fitted on a working set of that size; 0 is none."""
        return replace(self, model=replace(self.model, set_size=size)) if isinstance(self.model, LinearModel) else self

    def through_eta(self) -> "Inputs | None":
        """To be fitted by the curvature in eta, if it is a wide `Linear` model under log densities alone."""
        model = self.model
        if not isinstance(model, TracedModel) or model.design is None or self.effects:
            return None
        if not (all(one.is_log_density for _, one in self.pairs) and model.program.hessian is jax.hessian):
            return None
        if jax.eval_shape(lambda prior: Space.of(prior, self.dtype), self.prior).is_joint:  # it has p rows of its own
            return None
        return replace(self, model=replace(model, curves_through_eta=True))

    def with_shared_rows(self, method: Method) -> "Inputs":
        """For a `Linear` model on the host, with as many rows as a program that exists already."""
        if not isinstance(self.model, LinearModel) or isinstance(self.model.matrix, Sparse):
            return self
        ((y, likelihood),), (rows, columns) = self.pairs, self.model.matrix.shape
        family = (method, jax.tree.structure((self.prior, likelihood)), self.dtype, y.shape[1:])
        size = sizes.shared_rows(family, rows, columns)
        if size == rows or (resized := likelihood.resized(y, size)) is None:
            return self

        def padded(array: Any, value: float) -> np.ndarray:
            return np.concatenate([array, np.full((size - rows, *array.shape[1:]), value, array.dtype)])

        outputs = Layout(self.model.outputs.structure, ((size, *self.model.outputs.shapes[0][1:]),))
        model = LinearModel(padded(self.model.matrix, 0), outputs)
        return replace(self, model=model, pairs=[(padded(y, np.nan), resized)])
