"""The primitives that the package's own code uses, as NumPy functions.

A rule takes an equation's input and output types and its parameters, and returns a function of arrays. It names every
parameter that it understands, so one that a later JAX adds sends the equation to XLA instead of being ignored.
"""

import functools
import math
import operator
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[..., Any]
Rule = Callable[..., Function]  # (inputs, output, **parameters); raises NotImplementedError for a case it lacks
RULES: dict[str, Rule] = {}

# Hints to a compiler, or facts that the output's type already tells.
IRRELEVANT = {
    "accuracy", "algorithm", "dtype", "index_dtype", "indices_are_sorted", "new_dtype", "out_sharding", "precision",
    "preferred_element_type", "sharding", "unique_indices", "use_magma", "weak_type",
}  # fmt: skip


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def require(supported: Any) -> None:
    if not supported:
        raise NotImplementedError


def _special(name: str) -> Function:
    def apply(x: Any) -> Any:
        if x.size > 8192:  # only then is importing SciPy worth it
            import scipy.special

            return getattr(scipy.special, {"lgamma": "gammaln"}.get(name, name))(x)
        return np.array([one(value) for value in x.ravel().tolist()], x.dtype).reshape(x.shape)

    def one(value: float) -> float:
        try:
            return getattr(math, name)(value)
        except (ValueError, OverflowError):  # lgamma at a pole, or of a huge number
            return math.inf

    return apply


def _from_scipy(name: str) -> Function:
    def apply(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments).astype(arguments[-1].dtype)

    return apply


def _erf_inverse(x: Any) -> Any:
    normal = statistics.NormalDist()
    # From the lower tail, where 1 - |x| is exact.
    sizes = [
        -normal.inv_cdf((1 - v) / 2) if v < 1 else math.inf if v == 1 else math.nan for v in abs(x).ravel().tolist()
    ]
    return np.copysign(np.reshape(sizes, x.shape) * 0.5**0.5, x).astype(x.dtype)


_PLAIN: dict[str, Function] = {
    "abs": abs, "add": operator.add, "add_any": operator.add, "and": operator.and_, "atanh": np.arctanh,
    "ceil": np.ceil, "cos": np.cos, "eq": operator.eq, "erf": _special("erf"), "erf_inv": _erf_inverse,
    "erfc": _special("erfc"), "exp": np.exp, "expm1": np.expm1, "floor": np.floor, "ge": operator.ge,
    "gt": operator.gt, "is_finite": np.isfinite, "le": operator.le, "lgamma": _special("lgamma"), "log": np.log,
    "log1p": np.log1p, "lt": operator.lt, "max": np.maximum, "min": np.minimum, "ne": operator.ne, "neg": operator.neg,
    "not": operator.invert, "or": operator.or_, "rem": np.fmod, "sign": np.sign, "sqrt": np.sqrt, "sub": operator.sub,
    "tanh": np.tanh, "xor": operator.xor, "sinh": np.sinh, "cosh": np.cosh, "asinh": np.arcsinh,
    "digamma": _from_scipy("digamma"), "igamma": _from_scipy("gammainc"), "igammac": _from_scipy("gammaincc"),
    "polygamma": _from_scipy("polygamma"), "regularized_incomplete_beta": _from_scipy("betainc"),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "square": lambda x: x * x,
}  # fmt: skip
RULES.update({name: lambda inputs, output, function=function: function for name, function in _PLAIN.items()})


@rule("mul")
def _multiply(inputs: Any, output: Any, out_dtype: Any = None) -> Function:
    require(out_dtype is None)
    return operator.mul


@rule("div")
def _divide(inputs: Any, output: Any) -> Function:
    return operator.truediv if output.dtype.kind == "f" else lambda a, b: (a - np.fmod(a, b)) // b


@rule("pow")
def _power(inputs: Any, output: Any) -> Function:
    return lambda x, y: np.power(x, y, dtype=output.dtype)


@rule("integer_pow")
def _integer_power(inputs: Any, output: Any, y: int) -> Function:
    def by_products(x: Any) -> Any:  # np.power is far slower
        product = functools.reduce(operator.mul, [x] * abs(y))
        return product if y > 0 else 1 / product

    return by_products if 0 < abs(y) <= 4 else lambda x: x**y


@rule("round")
def _round(inputs: Any, output: Any, rounding_method: int) -> Function:
    require(rounding_method == 1)
    return np.rint


@rule("shift_right_logical")
def _shift_right(inputs: Any, output: Any) -> Function:
    require(output.dtype.kind == "u")
    return operator.rshift


@rule("select_n")
def _select(inputs: Any, output: Any) -> Function:
    def mostly_one(which: Any, no: Any, yes: Any) -> Any:
        """A condition on whole rows or columns seldom differs among them."""
        if which.size < output.size and (count := np.count_nonzero(which)) in (0, which.size):
            chosen = yes if count else no
            if chosen.shape == output.shape:
                return chosen
        return np.where(which, yes, no)

    if inputs[0].dtype == bool:
        return mostly_one if output.size > 2**14 else lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


@rule("convert_element_type")
def _convert(inputs: Any, output: Any) -> Function:
    dtype = output.dtype
    if inputs[0].dtype.kind == "f" and dtype.kind in "iu":  # XLA saturates, where a C cast is undefined
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        return lambda x: np.where(x >= high, dtype.type(high), np.maximum(np.nan_to_num(x), low).astype(dtype))
    return lambda x: x.astype(dtype, copy=False)


# These broadcast, so an operand that repeats along an axis need not be written out.
ELEMENTWISE = set(RULES)


@rule("bitcast_convert_type")
def _bitcast(inputs: Any, output: Any) -> Function:
    require(inputs[0].shape == output.shape)
    return lambda x: x.view(output.dtype)


@rule("iota")
def _iota(inputs: Any, output: Any, shape: Any, dimension: int) -> Function:
    return lambda: np.indices(shape, output.dtype, sparse=True)[dimension] + np.zeros(shape, output.dtype)


@rule("empty2")
def _empty(inputs: Any, output: Any, memory_space: Any) -> Function:
    """The derivative of a branch holds one for each value that only the other branch needs."""
    return lambda: output.dtype.type(0)


@rule("reshape", "squeeze")
def _reshape(inputs: Any, output: Any, new_sizes: Any = None, dimensions: Any = None) -> Function:
    require(new_sizes is None or dimensions is None)
    return operator.methodcaller("reshape", output.shape)


@rule("transpose")
def _transpose(inputs: Any, output: Any, permutation: Any) -> Function:
    return operator.methodcaller("transpose", permutation)


@rule("rev")
def _reverse(inputs: Any, output: Any, dimensions: Any) -> Function:
    return lambda x: np.flip(x, dimensions)


@rule("concatenate")
def _concatenate(inputs: Any, output: Any, dimension: int) -> Function:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(inputs: Any, output: Any, axis: int) -> Function:
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


@rule("unstack")
def _unstack(inputs: Any, output: Any, axis: int) -> Function:
    return lambda x: list(np.moveaxis(x, axis, 0) if axis else x)


@rule("split")
def _split(inputs: Any, output: Any, sizes: Any, axis: int) -> Function:
    ends = np.cumsum(sizes).tolist()
    parts = [(*[slice(None)] * axis, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    return lambda x: [x[part] for part in parts]


def _reduction(ufunc: np.ufunc) -> Rule:
    def build(inputs: Any, output: Any, axes: Any) -> Function:
        if not inputs[0].size and ufunc.identity is None:
            require(output.dtype.kind == "f")
            return lambda x: np.full(output.shape, -np.inf if ufunc is np.maximum else np.inf, output.dtype)
        if ufunc is np.add and output.dtype == np.float32 and inputs[0].size > 1024 * output.size:
            # Off the last axis NumPy adds term by term, and would lose digits that XLA keeps.
            return lambda x: np.add.reduce(x, tuple(axes), np.float64).astype(np.float32)
        return functools.partial(ufunc.reduce, axis=tuple(axes), dtype=output.dtype)

    return build


def _accumulation(ufunc: np.ufunc) -> Rule:
    def build(inputs: Any, output: Any, axis: int, reverse: bool) -> Function:
        order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        wide = np.float64 if output.dtype.kind == "f" else output.dtype
        return lambda x: ufunc.accumulate(x[order], axis, wide)[order].astype(output.dtype, copy=False)

    return build


for _name, _ufunc in {"sum": np.add, "max": np.maximum, "min": np.minimum}.items():
    RULES[f"reduce_{_name}"], RULES[f"cum{_name}"] = _reduction(_ufunc), _accumulation(_ufunc)
RULES["reduce_and"], RULES["reduce_or"] = _reduction(np.bitwise_and), _reduction(np.bitwise_or)
RULES["argmax"] = lambda inputs, output, axes: lambda x: x.argmax(*axes).astype(output.dtype)
RULES["argmin"] = lambda inputs, output, axes: lambda x: x.argmin(*axes).astype(output.dtype)


@rule("sort")
def _sort(inputs: Any, output: Any, dimension: int, is_stable: bool, num_keys: int) -> Function:
    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return sort


@rule("top_k")
def _top(inputs: Any, output: Any, k: int, axis: int = -1, is_stable: bool = True) -> Function:
    require(axis in (-1, output.ndim - 1) and output.dtype.kind == "f")

    def top(x: Any) -> list[Any]:
        # XLA orders floats by their bits, so NaN lies beyond the infinity of its sign.
        bits = np.ascontiguousarray(x).view(f"i{x.itemsize}")
        ranks = np.where(bits < 0, bits & np.iinfo(bits.dtype).max, ~bits)
        if x.ndim == 1 and 0 < 16 * k < len(x):  # only those that can be among the first are sorted
            near = np.flatnonzero(ranks <= np.partition(ranks, k - 1)[k - 1])
            order = near[np.argsort(ranks[near], kind="stable")[:k]]
        else:
            order = np.argsort(ranks, kind="stable")[..., :k]
        return [np.take_along_axis(x, order, -1), order.astype(np.int32)]

    return top


@rule("dot_general")
def _dot(inputs: Any, output: Any, dimension_numbers: Any) -> Function:
    require(all(one.dtype == output.dtype for one in inputs))
    (left, right), ((left_sum, right_sum), (left_batch, right_batch)) = inputs, dimension_numbers
    left_free = [axis for axis in range(left.ndim) if axis not in (*left_sum, *left_batch)]
    right_free = [axis for axis in range(right.ndim) if axis not in (*right_sum, *right_batch)]
    left_order, right_order = (*left_batch, *left_free, *left_sum), (*right_batch, *right_sum, *right_free)
    if not left_batch and len(left_sum) == 1 and max(left.ndim, right.ndim) <= 2:
        return lambda a, b: a.transpose(left_order) @ b.transpose(right_order)

    def sizes(array: Any, *groups: Any) -> list[int]:
        return [math.prod(array.shape[axis] for axis in group) for group in groups]

    left_shape, right_shape = (
        sizes(left, left_batch, left_free, left_sum),
        sizes(right, right_batch, right_sum, right_free),
    )
    product = operator.mul if left_shape[-1] == 1 else operator.matmul
    return lambda a, b: product(
        a.transpose(left_order).reshape(left_shape), b.transpose(right_order).reshape(right_shape)
    ).reshape(output.shape)


@rule("sparse_product")
def _sparse_product(inputs: Any, output: Any) -> Function:
    """JAX's own kernel is as quick on many columns, and far slower on one."""
    require(output.ndim == 1)
    from scipy.sparse import csr_array

    shape = (output.size, inputs[-1].size)
    return lambda values, places, starts, *rest: csr_array((values, places, starts), shape) @ rest[-1]


def _unless_singular(factorise: Function, shapes: Any) -> Function:
    """LAPACK's failure is NaN in XLA, and an error in NumPy."""

    def attempt(matrix: Any) -> Any:
        try:
            return factorise(matrix)
        except np.linalg.LinAlgError:
            return [np.full(shape, np.nan, matrix.dtype) for shape in shapes]

    return attempt


@rule("cholesky")
def _cholesky(inputs: Any, output: Any) -> Function:
    require(output.ndim == 2)
    attempt = _unless_singular(lambda matrix: [np.linalg.cholesky(matrix)], [output.shape])
    return lambda matrix: attempt(matrix)[0]


@rule("eigh")
def _eigh(inputs: Any, output: Any, lower: bool, sort_eigenvalues: bool, subset_by_index: Any) -> Function:
    require(output.ndim == 2 and subset_by_index is None)
    shapes = [output.shape, output.shape[:1]]
    return _unless_singular(lambda matrix: np.linalg.eigh(matrix, "L" if lower else "U")[::-1], shapes)


@rule("qr")
def _qr(inputs: Any, output: Any, pivoting: bool, full_matrices: bool) -> Function:
    require(not pivoting)
    return lambda matrix: np.linalg.qr(matrix, "complete" if full_matrices else "reduced")


@rule("triangular_solve")
def _triangular_solve(
    inputs: Any, output: Any, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Function:
    require(output.ndim == 2)

    def solve(a: Any, b: Any) -> Any:
        a = np.tril(a) if lower else np.triu(a)
        if unit_diagonal:
            np.fill_diagonal(a, 1)
        flipped = transpose_a == left_side
        a, b = a.T if flipped else a, b if left_side else b.T
        # On an upper triangle LU does not pivot, and is plain substitution. This spares importing SciPy.
        order = slice(None, None, 1 if lower == flipped else -1)
        (x,) = _unless_singular(lambda a: [np.linalg.solve(a, b[order])], [b.shape])(a[order, order])
        return x[order] if left_side else x[order].T

    return solve
