"""Second attempts: searching again from a new start, where the first search may have missed.

A second attempt is a function from one search's result to a new start, or to none. It knows nothing of the others, and
the search knows nothing of it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.tree import PyTree, select, zeros_like_result
from sparsevl_jax.methods.implicit import Solution
from sparsevl_jax.methods.problem import Problem


class Attempt(NamedTuple):
    """One search."""

    start: Any
    solution: Solution
    ending: Any  # what else its last iteration has found, for second attempts to judge it by


class Proposal(NamedTuple):
    """A new start, or none. Which it is may be known only when the program runs."""

    exists: jax.Array
    start: PyTree


class SecondAttempt(NamedTuple):
    applies_to: Callable[[Problem], bool]  # by the problem's structure; otherwise it is not even traced
    propose: Callable[[Problem, Attempt], Proposal]


Search = Callable[[Proposal], Attempt]  # it makes no iteration from a start that does not exist
Choice = Callable[[Attempt, Attempt], Attempt]  # from the one that was kept so far and the latest, the one to keep


def at(start: PyTree) -> Proposal:
    return Proposal(jnp.array(True), start)


def latest(_kept: Attempt, attempt: Attempt) -> Attempt:
    return attempt


class _Attempts(NamedTuple):
    proposal: Proposal
    kept: Attempt


def with_second_attempts(
    search: Search,
    second_attempts: Sequence[SecondAttempt],
    choose: Choice,
    problem: Problem,
    first: Proposal,
    then: Callable[[Attempt], Proposal] | None = None,
) -> Attempt:
    """Search from `first`, and again for as long as a second attempt proposes a start. The earliest listed goes first.

    When none does, `then` may propose a start from the attempt that was kept, and all this begins again from there.

    The searches are turns of one loop, so that the search is compiled once. In a batch, the lanes that have finished
    hold a start that does not exist.
    """
    proposers = [one.propose for one in second_attempts if one.applies_to(problem)]
    if not proposers and then is None:
        return search(first)
    search = jax.jit(search)

    def search_and_propose(attempts: _Attempts) -> _Attempts:
        attempt = search(attempts.proposal)
        kept = choose(attempts.kept, attempt)
        proposals = [propose(problem, attempt) for propose in proposers]
        if then is not None:
            proposals.append(then(kept))
        return _Attempts(_first_that_exists(proposals), kept)

    attempts = _Attempts(first, zeros_like_result(search, first))
    return jax.lax.while_loop(lambda attempts: attempts.proposal.exists, search_and_propose, attempts).kept


def _first_that_exists(proposals: list[Proposal]) -> Proposal:
    first, *others = proposals
    return select(first.exists, first, _first_that_exists(others)) if others else first
