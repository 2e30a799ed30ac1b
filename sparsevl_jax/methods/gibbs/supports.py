"""A linear Gaussian model given its support, with the weights integrated out, and adding or dropping one weight.

The weights in the support sit in a fixed number of slots, so a change costs slots × p products. That works on AᵀA,
and loses digits as the square of the condition. Where too few would be left, as for a year beside an intercept in
float32, a careful design works each support out afresh, from a QR factorisation of the columns themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsevl_jax._core.batching import unbatched_on_cpu, when
from sparsevl_jax._core.tree import record, static
from sparsevl_jax.numerics.covariance import diagonal_of, inner, upper_inverse
from sparsevl_jax.numerics.linalg import inverse_cholesky

_MOST_ROUNDING = 0.01  # in SDs
_GRAM_LIMIT = 1024  # parameters; with more, a row of AᵀA is computed when it is needed


@record
class GramDesign:
    """The log likelihood -precision · ‖target - A x‖² / 2."""

    columns: jax.Array  # Aᵀ
    target: jax.Array
    gram: jax.Array | None
    norms: jax.Array  # diag(AᵀA)
    overlap: jax.Array  # Aᵀ target
    is_careful: bool = static(default=False)

    @classmethod
    def of(cls, A: jax.Array, target: jax.Array) -> "GramDesign":
        gram = A.T @ A if A.shape[1] <= max(_GRAM_LIMIT, len(A)) else None
        return cls(A.T, target, gram, jnp.sum(A**2, axis=0), target @ A)

    def orthogonalised(
        self, members: jax.Array, precision: jax.Array, prior_precision: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Q and R⁻¹, where QR holds the members' columns in noise SDs, above the roots of their prior precisions.

        R⁻¹ is a root of their covariance. An empty slot counts as a weight of variance 1 without a column.
        """
        used = members >= 0
        of_data = jnp.where(used, jnp.sqrt(precision) * self.columns[members].T, 0)
        of_prior = jnp.diag(jnp.sqrt(jnp.where(used, prior_precision[members], 1)))
        return _orthogonalised(jnp.vstack([of_data, of_prior]))

    def gram_rows(self, at: jax.Array) -> jax.Array:
        # XLA is quicker with the large factor first.
        return (self.columns @ self.columns[at].T).T if self.gram is None else self.gram[at]


@unbatched_on_cpu
def _orthogonalised(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    Q, R = jnp.linalg.qr(matrix)
    return Q, upper_inverse(R)


class GramRows(NamedTuple):
    """A row of AᵀA in each slot. A dropped weight's stays until the slot is needed, since it mostly comes back."""

    owners: jax.Array  # (slots,)
    values: jax.Array  # (slots, p)

    def with_row(self, design: GramDesign, which: jax.Array, free: jax.Array) -> tuple["GramRows", jax.Array]:
        """And the slot that has it: its own, or else `free`."""
        owned = self.owners == which
        slot = jnp.where(owned.any(), jnp.argmax(owned), free).astype(self.owners.dtype)
        if design.gram is None:
            row = _unless_known(design, which, owned.any(), self.values[slot])
        else:
            row = design.gram_rows(which)
        return GramRows(
            jnp.where(jnp.arange(len(owned)) == slot, which, self.owners), self.values.at[slot].set(row)
        ), slot


@unbatched_on_cpu
def _unless_known(design: GramDesign, which: jax.Array, is_known: jax.Array, known: jax.Array) -> jax.Array:
    return when(~is_known, lambda: design.gram_rows(which), known)


class Support(NamedTuple):
    members: jax.Array  # (slots,) which weight each holds; -1 if none
    slot: jax.Array  # (p,) the inverse; -1 outside the support
    covariance: jax.Array  # (slots, slots) of the members
    mean: jax.Array  # (slots,)
    rows: GramRows
    information: jax.Array  # (p,) the precision that the data would give a new member
    gradient: jax.Array  # (p,) the log likelihood's gradient

    @classmethod
    def of(
        cls, design: GramDesign, members: jax.Array, rows: GramRows, precision: jax.Array, prior_precision: jax.Array
    ) -> tuple["Support", jax.Array]:
        """Also a root of the covariance."""
        used, holds = members >= 0, members[:, None] == jnp.arange(len(prior_precision))
        if design.is_careful:
            basis, root = design.orthogonalised(members, precision, prior_precision)
            table = jnp.sqrt(precision) * jnp.vstack([design.columns, design.target])
            table, root = jnp.pad(table, ((0, 0), (0, len(members)))), root * used
            fitted = table @ basis
            residuals = table - inner(fitted, basis)
            mean = root @ fitted[-1]
            information, gradient = jnp.sum(residuals[:-1] ** 2, axis=1), residuals[:-1] @ residuals[-1]
        else:
            among = jnp.where(used[:, None] & used, precision * rows.values[:, members], 0)
            root = inverse_cholesky(among + jnp.diag(jnp.where(used, prior_precision[members], 1))) * used
            whitened, overlap = inner(precision * root.T, rows.values.T), precision * design.overlap
            mean = root @ (overlap[members] @ root)
            information = precision * design.norms - jnp.sum(whitened**2, axis=0)
            gradient = overlap - (precision * mean) @ rows.values
        slot = jnp.max(jnp.where(holds, jnp.arange(len(members), dtype=members.dtype)[:, None], -1), axis=0)
        return cls(members, slot, inner(root, root), mean, rows, information, gradient), root

    def loses_digits(self, design: GramDesign, precision: jax.Array, prior_precision: jax.Array) -> jax.Array:
        """Whether updates on AᵀA may move a weight's mean or its SD by a hundredth of that SD.

        With κ the largest factor by which the other columns inflate a variance, the variances err by up to eps · κ² of
        themselves, and the means by eps · κ · ‖target‖ in SDs.
        """
        inflation = jnp.max((precision * design.norms + prior_precision) * self.conditionals(prior_precision)[1])
        size = jnp.sqrt(precision * design.target @ design.target)
        return ~(jnp.finfo(size.dtype).eps * inflation * jnp.maximum(inflation, size) < _MOST_ROUNDING)

    def conditionals(self, prior_precision: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and variance that each weight has in the support, given which of the others are in it."""
        inside, outer = self.slot >= 0, 1 / (jnp.maximum(self.information, 0) + prior_precision)
        variance = jnp.where(inside, diagonal_of(self.covariance)[self.slot], outer)
        return jnp.where(inside, self.mean[self.slot], self.gradient * outer), variance

    def flipped(
        self,
        design: GramDesign,
        which: jax.Array,
        precision: jax.Array,
        prior_precision: jax.Array,
        mean: jax.Array,
        variance: jax.Array,
    ) -> "Support":
        """With weight `which`, whose conditionals these are, added or dropped. Either is an update of rank one."""
        adding = self.slot[which] < 0
        if design.is_careful:
            slot = jnp.where(adding, jnp.argmin(self.members), self.slot[which])
            members = self.members.at[slot].set(jnp.where(adding, which, -1))
            return Support.of(design, members, self.rows, precision, prior_precision)[0]
        rows, slot = self.rows.with_row(design, which, jnp.argmin(self.members))
        here, shared = jnp.arange(len(self.members)) == slot, rows.values[slot, self.members]
        column = jnp.where(adding, self.covariance @ (precision * shared) - here, -self.covariance[slot])
        row = -(precision * column) @ rows.values
        gain, change = jnp.where(adding, variance, -1 / variance), jnp.where(adding, mean, -mean / variance)
        kept = adding | ~here
        return Support(
            members=jnp.where(here, jnp.where(adding, which, -1), self.members).astype(self.members.dtype),
            slot=jnp.where(jnp.arange(len(self.slot)) == which, jnp.where(adding, slot, -1), self.slot),
            covariance=jnp.where(kept[:, None] & kept, self.covariance + gain * jnp.outer(column, column), 0),
            mean=jnp.where(kept, self.mean - change * column, 0),
            rows=rows,
            information=self.information - gain * row**2,
            gradient=self.gradient - change * row,
        )
