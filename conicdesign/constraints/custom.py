"""Any convex constraint, written in CVXPY."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicdesign import memory
from conicdesign.constraints.base import Constraint, Measurement, blame
from conicdesign.constraints.cones import Cones
from conicdesign.constraints.rows import Rows
from conicdesign.constraints.scope import Scope
from conicdesign.covariance import Covariance
from conicdesign.errors import InputError
from conicdesign.linalg import Array
from conicdesign.tolerances import AUDITED, TIE


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Constraint):
    """The CVXPY constraints that ``function`` returns, given Σ as a CVXPY expression.

    Those that are affine in Σ become linear rows. They are certified like any others, and so are
    those in second-order and semidefinite cones. With exponential and power cones the upper bound
    relies on the solver, and ``Certificate.assumes`` says so.

    Parameters
    ----------
    units
        The ids of Σ's rows and columns. By default, ``problem.intervention_units``, which joins
        them all into one block.
    """

    function: Callable[[Any], Any]
    _: KW_ONLY
    units: Sequence[Any] | None = None
    label: str = "Custom"
    _fixed_on = "covariance"

    def __post_init__(self) -> None:
        if not callable(self.function):
            with blame(self.label):
                raise InputError("Custom takes a function of Σ that returns CVXPY constraints.")

    def rows(self, scope: Scope) -> list[Rows]:
        units = self._positions(scope)
        sigma, stated = _state(self.function, len(units))
        return [_as_rows(c, sigma, units, len(scope.units)) for c in stated if _is_affine(c, sigma)]

    def _positions(self, scope: Scope) -> Array:
        return scope._distinct(scope.units if self.units is None else self.units, "units")

    def _convex(self, scope: Scope, priced: bool = False) -> "_Nonlinear | None":
        units = self._positions(scope)
        sigma, stated = _state(self.function, len(units))
        linear = all(_is_affine(constraint, sigma) for constraint in stated)
        return None if linear else _Nonlinear(self.function, units, priced)

    def _measure(self, covariance: Covariance, scope: Scope) -> Measurement:
        """The value is the tightest of its limits, each written as (left − right) ≤ 0."""
        measured, convex = super()._measure(covariance, scope), self._convex(scope)
        if convex is None or not measured.satisfied:
            return measured
        excess, scale = convex.worst(covariance.square(convex.units))
        nonlinear = Measurement(excess, -math.inf, 0.0, -excess, excess <= AUDITED * scale)
        return measured if nonlinear.satisfied and measured.slack < -excess else nonlinear

    def _excess(self, covariance: Covariance, scope: Scope) -> float:
        linear, convex = super()._excess(covariance, scope), self._convex(scope, priced=True)
        return max(linear, convex.worst(covariance.square(convex.units))[0]) if convex else linear


@dataclass(frozen=True, eq=False)
class _Nonlinear:
    """The part of a custom constraint that cannot be written as rows."""

    function: Callable[[Any], Any]
    units: Array
    priced: bool

    @cached_property
    def cones(self) -> Cones:
        import cvxpy as cp

        (own, stated), allowance = self._stated(), cp.Variable()
        loose = [self._loosened(c, allowance, _scale(c, own)) for c in stated]
        return Cones.of(loose, own, allowance)

    def worst(self, sigma: Array, allowance: float = 0.0) -> tuple[float, float]:
        """The (left − right) that is largest for its scale, or if priced at all, and that scale.

        With helper variables, and no price, it is the distance to the feasible set.
        """
        import cvxpy as cp

        own, stated = self._stated()
        if any(variable is not own for c in stated for variable in c.variables()):
            t = cp.Variable()
            near = cp.abs(own - sigma) <= (0 if self.priced else t)
            least = cp.Problem(cp.Minimize(t), [near, *(self._loosened(c, t, 1) for c in stated)])
            return float(least.solve(solver=cp.SCS, eps=TIE)) - allowance, 1.0
        scales = [_scale(constraint, own) for constraint in stated]
        own.value = (sigma + sigma.T) / 2
        with np.errstate(all="ignore"):
            values = [_excess(constraint) for constraint in stated]
        excesses = np.where(np.isnan(values), math.inf, values) - allowance
        j = np.argmax(excesses if self.priced else excesses / scales)
        return float(excesses[j]), scales[j]

    def _loosened(self, constraint: Any, allowance: Any, scale: float) -> Any:
        import cvxpy as cp

        if isinstance(constraint, cp.constraints.Inequality):
            return (constraint.expr - self.priced * allowance) / scale <= 0
        if not self.priced or isinstance(constraint, cp.constraints.Equality):
            return constraint
        if isinstance(constraint, cp.PSD):
            return constraint.expr + allowance * np.eye(constraint.expr.shape[0]) >> 0
        raise InputError("Only limits written with <=, >=, << or >> can have a price.")

    def _stated(self) -> tuple[Any, list[Any]]:
        own, stated = _state(self.function, len(self.units))
        return own, [constraint for constraint in stated if not _is_affine(constraint, own)]


def _excess(constraint: Any) -> float:
    """At the variables' values. It is negative where there is room."""
    import cvxpy as cp

    if isinstance(constraint, cp.PSD):
        return -np.linalg.eigvalsh(constraint.expr.value + constraint.expr.value.T)[0] / 2
    plain = isinstance(constraint, cp.constraints.Inequality)
    return np.max(constraint.expr.value if plain else constraint.violation())


def _scale(constraint: Any, sigma: Any) -> float:
    """How large the constraint's sides are under Bernoulli assignment, or 1 if that is unknown."""
    if [variable.id for variable in constraint.variables()] != [sigma.id]:
        return 1.0
    sigma.value = np.eye(sigma.shape[0]) / 4
    with np.errstate(all="ignore"):
        sides = np.array([np.abs(_entries(side.value)).max(initial=0) for side in constraint.args])
    sigma.value = None  # CVXPY would carry it into the compiled problem.
    return float(sides[np.isfinite(sides)].max(initial=0)) or 1.0


def _state(function: Callable[[Any], Any], size: int) -> tuple[Any, list[Any]]:
    """A variable for Σ, and the checked constraints that the function puts on it."""
    import cvxpy as cp

    memory.require(
        100.0 * size**2,
        f"A CVXPY variable for {size:,} units",
        "Name the ones it is about in units=.",
    )
    sigma = cp.Variable((size, size), symmetric=True, name="Sigma")
    try:
        returned = function(sigma)
        stated = list(returned) if isinstance(returned, Iterable) else [returned]
    except Exception as error:
        raise InputError(
            f"The function failed on a {size}×{size} Σ with {type(error).__name__}: {error}"
        ) from error
    if not stated or not all(isinstance(constraint, cp.Constraint) for constraint in stated):
        raise InputError("The function must return a CVXPY constraint or a list of them.")
    for number, constraint in enumerate(stated, 1):
        given = [leaf.value for leaf in (*constraint.constants(), *constraint.parameters())]
        if any(value is None or not np.isfinite(_entries(value)).all() for value in given):
            raise InputError(
                f"Its constraint number {number} has NaN or infinite coefficients, or a parameter "
                "without a value. Fill them in."
            )
        integer = any(
            v.attributes["integer"] or v.attributes["boolean"] for v in constraint.variables()
        )
        if integer or not constraint.is_dcp():
            raise InputError(
                f"Its constraint number {number} is not convex by CVXPY's rules (DCP). Write it "
                "as convex <= concave, or affine == affine, without integer variables."
            )
    return sigma, stated


def _entries(value: Any) -> Array:
    return value.tocoo().data if sparse.issparse(value) else np.asarray(value)


def _is_affine(constraint: Any, sigma: Any) -> bool:
    import cvxpy as cp

    return (
        isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality)
        and constraint.expr.is_affine()
        and [variable.id for variable in constraint.variables()] == [sigma.id]
    )


def _as_rows(constraint: Any, sigma: Any, units: Array, size: int) -> Rows:
    """Read the rows of an affine constraint off its value and its gradient at Σ = 0."""
    import cvxpy as cp

    sigma.value = np.zeros(sigma.shape)
    upper = -np.ravel(constraint.expr.value, order="F").astype(float)
    slope = constraint.expr.grad[sigma]
    terms = sparse.coo_array(
        slope if sparse.issparse(slope) else np.reshape(slope, (-1, len(upper)))
    )
    equality = isinstance(constraint, cp.constraints.Equality)
    lower = upper if equality else np.full(len(upper), -math.inf)
    first, second = np.divmod(terms.row, len(units))
    return Rows.of_terms(lower, upper, size, (terms.col, units[first], units[second], terms.data))
