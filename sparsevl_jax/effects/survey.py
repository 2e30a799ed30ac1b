"""Before a fit: tracing the random effects, finding how g reads them, and planning the integral."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sparsevl_jax._core import memory
from sparsevl_jax._core.checks import Condition, raise_on_failure
from sparsevl_jax._core.execution import program
from sparsevl_jax._core.jaxprs import depends
from sparsevl_jax._core.layout import Layout
from sparsevl_jax._core.tree import PyTree, is_traced, record, static, with_stand_ins
from sparsevl_jax.effects import placing, probing
from sparsevl_jax.effects.plan import GroupingFactor, Plan
from sparsevl_jax.effects.probing import MANY, NONE, Placed, Reading
from sparsevl_jax.likelihoods.observations import Observations, Pairs
from sparsevl_jax.models import flatten_model
from sparsevl_jax.models.traced import TracedModel
from sparsevl_jax.numerics.bordered import Pattern
from sparsevl_jax.numerics.linalg import MOST_IN_BLOCK
from sparsevl_jax.numerics.special import irregular
from sparsevl_jax.priors.space import Space, layout_of, prepared

# Each probe: how far the other parameters are from their start, and how far the levels move, both in prior SDs.
# The far ones only speak for rows that have shown no level, as before a change point. Elsewhere g may overflow there.
_PROBES = np.array([[0.01, 1.5], [-0.01, -4.0], [0.4, 2.0], [0.01, 300.0], [0.01, -300.0]])
_NEAR_PROBES = 3
LEVELS_CHANGE = "which levels a row of g reads changes with the parameters; give the levels as data, or give an init"
_COPIES = 16  # of the border and its corner, that the derivatives of the integral hold at once


@record
class Structure:
    """All that a fit knows of its random effects."""

    place: TracedModel  # see `Placed`
    new_levels: TracedModel | None  # from all the leaves to `RandomEffects.of_new_level`, for those that have one
    levels: list[jax.Array]  # for each factor: the level of each row, and then that of each element of b
    pattern: Pattern | None
    is_valid: jax.Array
    plan: Plan = static()
    row_widths: tuple[int, ...] = static()

    def placed(self, model: Any) -> Placed:
        return Placed(model, self.place, tuple(self.plan.effects), self.row_widths)


class _Subject(NamedTuple):
    """What is surveyed."""

    placed: Placed
    extended: dict[int, tuple[TracedModel | None, TracedModel | None]]  # g and the settings, with one more level
    pairs: Pairs
    prior: PyTree
    start: list[Any]  # for each leaf, its `init` or None


class _Surveyed(NamedTuple):
    readings: dict[int, Reading]
    is_defined: dict[int, jax.Array]  # its values are numbers on both sides of the start
    beyond: dict[int, jax.Array]  # for each element of eta, whether it reads a level that does not exist
    settings_reach_beyond: dict[int, jax.Array]


def survey(traced_on: Callable[[Layout], Any], model: Any, pairs: Pairs, prior: PyTree, start: Any) -> Structure:
    """`traced_on(layout)` traces g for parameters of other shapes.

    The plan must be known before the fit is traced. So where the inputs are traced themselves, it is made from numbers
    that stand in for them, and the levels are then found again, and held against it, when the program runs.
    """
    layout, effects, dtype = layout_of(prior), placing.leaves_of(prior), model.program.dtype
    _check(model, pairs)

    def traced(function: Callable[[PyTree], PyTree], layout: Layout = layout) -> Any:
        return flatten_model(function, (), layout, [np.zeros((), dtype)], exactly=True).model

    def values(params: PyTree) -> list[jax.Array]:
        return [leaf for k, leaf in enumerate(placing.placed(prior, params)) if k in effects]

    def new_levels(params: PyTree) -> dict[int, Any]:
        return {k: found for k, one in effects.items() if (found := one.of_new_level(params, dtype))}

    def settings(params: PyTree) -> list[Any]:
        return [one.settings_at(params, dtype) for one in effects.values()]

    widths = tuple(one.etas_per_row(shape) for (_, one), shape in zip(pairs, model.outputs.shapes, strict=True))
    placed = Placed(model, traced(values), tuple(effects), widths)
    of_settings = traced(settings)
    extended = {
        k: (
            if_it_extends(traced_on, model, layout, k),
            if_it_extends(lambda layout: traced(settings, layout), of_settings, layout, k)
            if len(effects) > 1
            else None,
        )
        for k in effects
    }
    subject = _Subject(placed, extended, pairs, prepared(prior, dtype), start)
    with jax.core.eval_context():
        findings = jax.device_get(_examined(*with_stand_ins((subject, of_settings))))
    plan = _planned(layout, subject, findings.readings)
    _require_memory(plan, dtype)

    if is_traced((subject, of_settings)):
        findings = _examined(*jax.lax.stop_gradient((subject, of_settings)))
    levels = [_shared_levels([findings.readings[k] for k in factor.leaves]) for factor in plan.factors]
    conditions = [*_conditions(plan, findings, model.outputs), *agreement(plan, levels, findings.readings)]
    raise_on_failure(conditions)
    is_valid: Any = math.prod(holds.all() for holds, _ in conditions) > 0
    like = layout.structure.unflatten([jax.ShapeDtypeStruct(shape, dtype) for shape in layout.shapes])
    of_new_levels = traced(new_levels) if jax.eval_shape(new_levels, like) else None
    pattern = None if is_traced(levels) else _pattern(plan, [own[: probing.row_count(placed)] for own in levels])
    return Structure(placed.place, of_new_levels, levels, pattern, is_valid, plan, widths)


def _check(model: Any, pairs: Pairs) -> None:
    if getattr(model, "system", None):
        raise ValueError(
            "RandomEffects cannot go with state noise; use fit_group, or make the effects part of the state"
        )
    if not all(one.has_independent_rows for _, one in pairs):
        raise ValueError("RandomEffects needs independent rows; use GaussianNoise without ar or correlation")
    if not model.program.allows_forward:
        raise TypeError(
            "RandomEffects needs higher derivatives of g, which it does not allow; with diffrax, pass "
            "adjoint=diffrax.DirectAdjoint()"
        )


def if_it_extends(traced_on: Callable[[Layout], Any], model: Any, layout: Layout, leaf: int) -> TracedModel | None:
    """A function that takes one more level, and gives as much as before, reaches that leaf by an index."""
    try:
        extended = traced_on(probing.with_one_more_level(layout, [leaf]))
    except Exception:  # whatever g raises means that it needs the shapes that it had
        return None
    return extended if extended.outputs == model.outputs else None


@program
def _examined(subject: _Subject, of_settings: TracedModel) -> _Surveyed:
    dtype, y = subject.placed.place.program.dtype, [jnp.asarray(leaf) for leaf, _ in subject.pairs]
    placed, space = replace(subject.placed, model=subject.placed.model.given(y)), Space.of(subject.prior, dtype)
    starts = zip(space.priors, subject.start, strict=True)
    z = jnp.concatenate([_standardised_start(prior, value) for prior, value in starts])

    def leaves_at(offset: jax.Array) -> probing.Leaves:
        w = space.params(z + offset * irregular(len(z), dtype))
        return dict(enumerate(jax.tree.leaves(space.layout.unflatten(w))))

    def reading_of(leaf: int) -> Reading:
        def with_probe(found: Reading, probe: Any) -> tuple[Reading, None]:
            (offset, distance), is_near = probe
            return found.joined(probing.read(placed, leaves_at(offset), leaf, distance), is_near), None

        probes = _PROBES.astype(dtype), np.arange(len(_PROBES)) < _NEAR_PROBES
        return jax.lax.scan(with_probe, probing.nothing_read(placed), probes)[0]

    points = [leaves_at(jnp.asarray(offset, dtype)) for offset in _PROBES[:2, 0]]
    sides = [placed.place.outputs.unflatten(placed.values(leaves)) for leaves in points]
    is_defined = {k: jnp.isfinite(jnp.stack(own)).all() for k, *own in zip(placed.effects, *sides, strict=True)}

    leaves = list((points[0] | dict(zip(placed.effects, sides[0], strict=True))).values())
    data = Observations.of(subject.pairs, placed.model.outputs, 0, dtype)
    counts = data.where_observed(jnp.ones(data.layout.size, dtype)) > 0
    beyond, of_others = {}, {}
    for k, (model, settings) in subject.extended.items():
        if model is not None:
            beyond[k] = counts & probing.beyond_the_levels(placed.model, model.given(y), leaves, k).reads_it
        if settings is not None:
            of_others[k] = probing.beyond_the_levels(of_settings, settings, leaves, k).reads_it.any()
    return _Surveyed({k: reading_of(k) for k in placed.effects}, is_defined, beyond, of_others)


def _standardised_start(prior: Any, value: Any) -> jax.Array:
    if value is None or prior.is_integrated:
        return jnp.zeros_like(prior.native_mean)
    return prior.standardise(jnp.broadcast_to(value, prior.shape).ravel().astype(prior.native_mean.dtype))


def _planned(layout: Layout, subject: _Subject, readings: dict[int, Any]) -> Plan:
    """Leaves join a factor if no row reads different levels of them."""
    factors: list[GroupingFactor] = []
    dense = []
    for leaf, reading in readings.items():
        levels, width = layout.shapes[leaf][0], math.prod(layout.shapes[leaf][1:])
        if (reading.levels == MANY).any() or width > MOST_IN_BLOCK:
            dense.append(leaf)
            continue
        for k, factor in enumerate(factors):
            known = np.max([readings[other].levels for other in factor.leaves], axis=0)
            agrees = np.all((known == reading.levels) | (known == NONE) | (reading.levels == NONE))
            if factor.levels == levels and agrees:
                factors[k] = GroupingFactor((*factor.leaves, leaf), levels, factor.width + width)
                break
        else:
            factors.append(GroupingFactor((leaf,), levels, width))
    is_gaussian = all(one.is_gaussian_in_its_mean for _, one in subject.pairs)
    is_gaussian = is_gaussian and not any(one.moves_spread for one in readings.values())
    is_gaussian = is_gaussian and _is_linear(subject.placed.model.program, subject.placed.effects)
    is_gaussian = is_gaussian and _is_linear(subject.placed.place.program, subject.placed.effects)
    return Plan(layout, tuple(sorted(factors, key=lambda factor: -factor.size)), tuple(dense), is_gaussian)


def _is_linear(function: Any, effects: tuple[int, ...]) -> bool:
    """Whether its derivative in those leaves is computed without them."""
    leaves, constants = function.example_leaves, function.example_constants

    def derivative(own: list[Any], direction: list[Any], leaves: list[Any], constants: list[Any]) -> jax.Array:
        def of_effects(own: list[Any]) -> jax.Array:
            given = dict(zip(effects, own, strict=True))
            return function.on_leaves([given.get(k, leaf) for k, leaf in enumerate(leaves)], constants)

        return jax.jvp(of_effects, (own,), (direction,))[1]

    own = [leaves[k] for k in effects]
    return not depends(jax.make_jaxpr(derivative)(own, own, leaves, constants).jaxpr, list(range(len(own))))[0]


def _require_memory(plan: Plan, dtype: Any) -> None:
    what = f"integrating over {plan.size:,} random effects, of which {plan.border_size:,} are factorised densely,"
    advice = "Only the largest factor can have many levels, and only if each row reads one of them."
    memory.require(_COPIES * plan.size * plan.border_size * np.dtype(dtype).itemsize, what, advice)


def _shared_levels(readings: list[Any]) -> Any:
    """A row that reads none counts toward the first, whose integral it only multiplies."""
    xp: Any = jnp if is_traced(readings) else np
    return xp.max(xp.stack([reading.levels for reading in readings]), axis=0).clip(0)


def agreement(plan: Plan, levels: list[Any], readings: dict[int, Reading]) -> Iterator[Condition]:
    """Whether g reads its random effects as the plan has it."""
    for factor, own in zip(plan.factors, levels, strict=True):
        for leaf in factor.leaves:
            yield (readings[leaf].levels == own) | (readings[leaf].levels == NONE), LEVELS_CHANGE
    for reading in readings.values() if plan.is_gaussian else ():
        yield ~reading.moves_spread, LEVELS_CHANGE


def _conditions(plan: Plan, findings: _Surveyed, outputs: Layout) -> Iterator[Condition]:
    names = plan.layout.leaf_names("prior")
    for leaf, is_defined in findings.is_defined.items():
        yield (
            is_defined,
            f"{names[leaf]} has no distribution at the start: its mean must be finite, its sd at least 0 (a "
            "PositivePrior keeps it so), and its cov symmetric and positive definite",
        )
    for leaf, shape in enumerate(plan.layout.shapes):
        if leaf in findings.beyond or leaf in findings.settings_reach_beyond:
            message = f"reads {names[leaf]} at an index outside 0 to {shape[0] - 1}"
            advice = "number the levels from 0, as pandas.factorize does"
        if (beyond := findings.beyond.get(leaf)) is not None:
            first = "" if is_traced(beyond) or not beyond.any() else f", first at {outputs.names('g')[beyond.argmax()]}"
            yield ~beyond, f"g {message}{first}; {advice}"
        if (beyond := findings.settings_reach_beyond.get(leaf)) is not None:
            yield ~beyond, f"a setting of random effects {message}; {advice}"


def _pattern(plan: Plan, levels: list[Any]) -> Pattern | None:
    """Of the border: which levels of the other factors meet each level of the largest in some row."""
    if len(plan.factors) < 2 or plan.dense:
        return None
    columns, offset = [], 0
    for factor, own in zip(plan.factors[1:], levels[1:], strict=True):
        columns.append(offset + factor.width * own[:, None] + np.arange(factor.width))
        offset += factor.size
    block, column = np.broadcast_arrays(levels[0][:, None], np.hstack(columns))
    return Pattern.if_it_pays(block.ravel(), column.ravel(), (plan.largest.levels, offset))
