"""Whether a draw is balanced, and whether it decided who went missing.

Both are judged against the design's own draws, so the tests are exact under any design. The usual
t-tests are not, as they take the assignments to be independent.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicdesign.designs.design import Design, check_design
from conicdesign.designs.stream import Stream, check_seed
from conicdesign.errors import InputError, check_count, listing
from conicdesign.exposure.covariates import as_numbers
from conicdesign.exposure.suspects import check_numbers
from conicdesign.exposure.units import ByUnit, Units, finite_numbers, id_text
from conicdesign.inference.observed import read_assignment
from conicdesign.linalg import Array, Sparse
from conicdesign.problem.problem import Problem
from conicdesign.tolerances import RANK, TIE, TINY

JOINTLY = "(jointly)"

_MOST_LEVELS = 200


def balance_test(
    design: Design, g: ByUnit, covariates: ByUnit | pd.DataFrame, *, draws: int = 1999, seed: int
) -> pd.DataFrame:
    """The balance table: each covariate's mean by arm, and how unusual its imbalance is.

    Parameters
    ----------
    covariates
        A table with a row for every outcome unit, or for every intervention unit. Blanks are left
        out, and a column of text or categories gets a row for each level.
    draws, seed
        As for :func:`randomization_test`.

    Returns
    -------
    A row per covariate, and a last one for all jointly. It has the number of ``units``, and the
    mean in each arm over those whose treatment is random, weighted by their inverse probabilities.
    ``p_own`` tests the covariate against a unit's own treatment, ``p_spillover`` and the like
    against each exposure, and ``pvalue`` against any of them.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> table = cd.balance_test(design, g, households[["wealth", "x"]], draws=199, seed=1)
    >>> table.pvalue.to_dict()
    {'wealth': 0.61, 'x': 0.41, '(jointly)': 0.645}
    """
    check_design(design)
    problem, what = design.problem, "The covariate table"
    units = units_of(problem, problem._outcomes.label(covariates, what).index)
    table = _as_columns(pd.DataFrame(units.align(covariates, what)))
    return _tested(design, g, table, units is problem._outcomes, draws, seed, "covariate")


def attrition_test(
    design: Design, g: ByUnit, y: ByUnit | pd.DataFrame, *, draws: int = 1999, seed: int
) -> pd.DataFrame:
    """Test that the assignment does not affect whose outcome is missing.

    ``y`` is as for :func:`estimate`, and a unit that is absent or blank there is missing. The
    result is that of :func:`balance_test` for being missing, so its means are the shares lost.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> g = design.draw(seed=1)
    >>> income = households.wealth[g == 0]  # Every treated household is lost.
    >>> cd.attrition_test(design, g, income, draws=199, seed=1).pvalue.tolist()
    [0.005, 0.005]
    """
    check_design(design)
    table = pd.DataFrame(design.problem._outcomes.align(y, "The outcome", partial=True))
    for name, column in table.items():  # A code such as −99 is a missing outcome in disguise.
        what = f"The outcome {name!r}"
        check_numbers(finite_numbers(column.dropna(), what), what)
    return _tested(
        design, g, 1.0 * table.isna().rename(columns={0: "y"}), True, draws, seed, "outcome"
    )


def units_of(problem: Problem, ids: pd.Index) -> Units:
    """The outcome units, unless these ids are more like the intervention units."""
    sides = problem._outcomes, problem._units
    return max(sides, key=lambda side: np.sum(side.find(ids) >= 0) / max(len(side), len(ids)))


def _as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as they are, and an indicator for each level of the rest. Blanks stay."""
    columns = []
    for name, given in table.items():
        known, what = as_numbers(given.dropna()), f"The covariate {name!r}"
        if known.empty:
            raise InputError(f"{what} is blank for every unit. Leave it out.")
        if pd.api.types.is_numeric_dtype(known):
            check_numbers(values := finite_numbers(known, what), what)
            columns.append(pd.Series(values, known.index, name=id_text(name)))
        elif known.nunique() > _MOST_LEVELS or pd.api.types.is_datetime64_any_dtype(known):
            raise InputError(
                f"{what} has {known.nunique():,} levels. Make it a number, or group them."
            )
        else:
            levels = known.astype("category").cat.remove_unused_categories()
            columns.append(
                pd.get_dummies(levels, prefix=id_text(name), prefix_sep=": ", dtype=float)
            )
    return pd.concat([table.iloc[:, :0], *columns], axis=1)


def _tested(
    design: Design,
    g: Any,
    table: pd.DataFrame,
    outcome_side: bool,
    draws: int,
    seed: int,
    kind: str,
) -> pd.DataFrame:
    if table.columns.empty or table.columns.has_duplicates:
        raise InputError(f"Each {kind} needs a name of its own, not [{listing(table.columns)}].")
    problem, observed = design.problem, 1.0 * read_assignment(design, g)
    draws, seed = check_count("draws", draws), check_seed(seed)
    own, exposures = _channels(problem, outcome_side)
    result = pd.DataFrame({"units": table.count()})
    weights = {name: _centred(table, np.ones(len(table))) @ w for name, w in exposures.items()}
    if own is not None:
        chances = own @ np.column_stack([arm.means for arm in design._by_arm])
        result = result.join(_means_by_arm(problem, table, own, chances, observed))
        variances = chances[:, 0] * (1 - chances[:, 0])
        inverse = (variances > 0) / variances.clip(TINY)
        weights = {"own": _centred(table, variances > 0) * inverse @ own} | weights

    # The observed assignment comes first, and is treated as the draws are.
    spans = design._batches(draws)
    scores = [_scores(design, weights, observed)]
    scores += [_scores(design, weights, design._draws(seed, s, Stream.TEST).T) for s in spans]
    sizes = np.abs(np.concatenate(scores, axis=-1))
    spread = np.sqrt(np.mean(sizes**2, axis=-1, keepdims=True))
    sizes = (sizes * (spread > RANK) / spread.clip(TINY)).max(axis=1)
    sizes = np.concatenate([sizes, sizes.max(axis=0, keepdims=True)])
    sizes = np.concatenate([sizes, sizes.max(axis=1, keepdims=True)], axis=1)
    pvalues = np.mean(sizes >= sizes[..., :1] * (1 - TIE), axis=-1)
    names = [*(f"p_{name}" for name in weights), "pvalue"]
    tests = pd.DataFrame(pvalues.T, [*table.columns, JOINTLY], names)
    result = result.reindex(tests.index).astype({"units": "Int64"})
    return result.join(tests if len(weights) > 1 else tests.pvalue).rename_axis(kind)


def _channels(problem: Problem, outcome_side: bool) -> tuple[Sparse | None, dict[str, Sparse]]:
    """For the table's rows, each one's own treatment if it has one, and the other exposures."""
    same, size = problem._own_treatment._weights, len(problem._units)
    exposures = {k: u._weights for k, u in {"spillover": problem.exposure, **problem.other}.items()}
    if not outcome_side:
        exposures.pop("direct", None)
        shared = same.nnz == same.shape[0]
        return sparse.eye_array(size, format="csr"), {
            k: same.T @ w for k, w in exposures.items() if shared
        }
    exposures = (
        exposures | {"direct": same} if same.nnz and "direct" not in exposures else exposures
    )
    name = "direct" if "direct" in exposures else "spillover"
    if np.any((own := exposures[name]).data != 1) or np.diff(own.indptr).max() > 1:
        return None, exposures
    return own, {other: w for other, w in exposures.items() if other != name}


def _centred(table: pd.DataFrame, counted: Array) -> Array:
    """A row for each column, less its mean over the counted units, and zero at the blanks."""
    some = table.where(np.outer(counted, np.ones(table.shape[1])) > 0)
    rest = (some - some.mean()).fillna(0).to_numpy().T
    return rest * (np.abs(rest) > RANK * np.nan_to_num(some.abs().max().to_numpy())[:, None])


def _scores(design: Design, weights: dict[str, Array], g: Array) -> Array:
    """Of shape (channels, arms, columns, draws), for weights of unit length."""
    moments = design._moments
    centred = (g - moments.centres[moments.source, None]).reshape(
        -1, len(design.problem._units), g.shape[1]
    )
    if design.problem.arms:
        centred = np.concatenate([-centred.sum(axis=0, keepdims=True), centred])
    unit = [w / np.linalg.norm(w, axis=1, keepdims=True).clip(TINY) for w in weights.values()]
    return np.array([w @ centred for w in unit])


def _means_by_arm(
    problem: Problem, table: pd.DataFrame, own: Sparse, chances: Array, g: Array
) -> pd.DataFrame:
    treated = own @ g.reshape(-1, len(problem._units)).T
    inside = np.column_stack([1 - treated.sum(axis=1), treated])
    chances = chances if problem.arms else np.column_stack([1 - chances, chances])
    weights = inside * ((chances > 0) & (chances < 1)) / chances.clip(TINY)
    names = [*map(id_text, problem.arms or ("control", "treated"))]
    weights = pd.DataFrame(weights, table.index, [f"mean_{name}" for name in names])
    return table.fillna(0).T @ weights / (1.0 * table.notna().T @ weights)
