"""Simulating whole experiments, in memory that does not grow with their number."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from conicdesign import parallel
from conicdesign.designs.design import Design
from conicdesign.designs.stream import Stream, check_seed
from conicdesign.errors import InputError, check_choice, check_count, check_number, listing, warn
from conicdesign.inference.analysis import Analysis
from conicdesign.inference.experiments import VCOVS, Experiments
from conicdesign.linalg import Array
from conicdesign.planning.named import evaluable, named, named_designs
from conicdesign.planning.outcome_models import OutcomeModel, Outcomes
from conicdesign.problem.error_models import ErrorModel, Errors, errors_for
from conicdesign.progress import reporting

Model = ErrorModel | OutcomeModel


@reporting("Simulating")
def simulate(
    designs: Design | Iterable[Design] | Mapping[str, Design],
    errors: Model | Iterable[Model] | Mapping[str, Model],
    *,
    draws: int = 1000,
    seed: int,
    whiten: bool | Mapping[str, bool] = True,
    effect: float | None = None,
    level: float = 0.95,
    exposure: Any = None,
    vcov: str = "robust",
    n_jobs: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Run each design many times under each model of the errors or of the outcomes.

    Parameters
    ----------
    designs, errors
        One, several, or a mapping by name. All designs meet the same simulated errors. An
        :class:`OutcomeModel` gives binary outcomes, counts, and effects that differ by unit.
    whiten
        For all designs, or by name for those that differ from True.
    effect
        A true effect for which to report power under an :class:`ErrorModel`, whose other results
        are the same for any effect. An outcome model has its own effects.
    level
        That of the intervals.
    exposure, vcov
        As for :func:`estimate`.
    n_jobs, progress
        As for :func:`solve`.

    Returns
    -------
    A row per design, error model and exposure, with ``rmse``, ``bias``, ``coverage``, ``gain``
    (in effective sample size over the first design) and perhaps ``power``. Each has its Monte
    Carlo standard error beside it, as ``rmse_se`` and so on. ``length`` is the geometric mean
    length of the intervals that are neither a point nor infinite, and ``unbounded`` the share that
    are infinite. ``failed`` counts the draws that are left out because their first stage is zero.
    With an outcome model, ``truth`` is what the intervals should cover.

    Examples
    --------
    >>> W, households = cd.village_network(friends=6)
    >>> design = cd.complete(cd.Problem(W, other="direct"))
    >>> table = cd.simulate(design, cd.ErrorModel.homoskedastic(), draws=200, seed=1)
    >>> table.rmse.round(2).tolist()
    [0.2, 0.14]
    """
    designs, models = (
        named_designs(designs),
        named(errors, "error model", lambda m: getattr(m, "name", "")),
    )
    draws, seed = check_count("draws", draws, 2), check_seed(seed)
    check_choice("vcov", vcov, VCOVS)
    level = check_number("level", level, 0, 1)
    full = [isinstance(model, OutcomeModel) for model in models.values()]
    if effect is not None and all(full):
        raise InputError("An outcome model has its own effects. Leave out effect=.")
    shift = math.nan if effect is None else check_number("effect", effect)
    whitened = whiten if isinstance(whiten, Mapping) else dict.fromkeys(designs, whiten)
    if unknown := [name for name in whitened if name not in designs]:
        raise InputError(
            f"whiten names {listing(unknown)}, but the designs are {listing(designs)}."
        )
    analyses = evaluable(
        {
            name: partial(Analysis.of, d, whiten=whitened.get(name, True), exposure=exposure)
            for name, d in designs.items()
        }
    )
    first = next(iter(analyses.values()))
    errors_by_name = {
        name: errors_for(first.problem, model)
        for name, model in models.items()
        if not isinstance(model, OutcomeModel)
    }
    worlds = [
        [errors_by_name.get(name) or Outcomes(model, analysis) for name, model in models.items()]
        for analysis in analyses.values()
    ]
    none = np.zeros(len(first.model.names))
    truths = np.array([[getattr(world, "truth", none) for world in row] for row in worlds])
    effects = np.where(np.array(full)[:, None], truths, shift)

    batches = parallel.run(
        partial(_batch, list(analyses.values()), worlds, truths, effects, seed, level, vcov),
        list(first.design._batches(draws)),
        n_jobs,
    )
    index = pd.MultiIndex.from_product(
        [list(analyses), list(models), first.model.names], names=["design", "errors", "exposure"]
    )
    table = _summarize(np.asarray(sum(batches)), draws, index)
    if any(full):
        table["truth"] = effects.ravel()
    if table.failed.any():
        failed = table.failed.groupby("design", sort=False).max()
        warn(
            "Draws with a zero first stage are left out of the results: "
            + ", ".join(
                f"{count:,} of {draws:,} for {name!r}" for name, count in failed[failed > 0].items()
            )
            + "."
        )
    table.loc[np.isnan(effects).ravel(), ["power", "power_se"]] = math.nan
    if len(analyses) < len(designs):
        everything = [list(designs), list(models), first.model.names]
        table = table.reindex(pd.MultiIndex.from_product(everything, names=index.names))
    return table.drop(columns=["power", "power_se"] if np.isnan(effects).all() else [])


def _batch(
    analyses: Sequence[Analysis],
    worlds: Sequence[Sequence[Errors | Outcomes]],
    truths: Array,
    effects: Array,
    seed: int,
    level: float,
    vcov: str,
    span: slice,
) -> Array:
    """Sums over some draws, of shape (statistics, designs, models, exposures)."""
    results, used = [], []
    for analysis, row in zip(analyses, worlds, strict=True):
        g = analysis.design._draws(seed, span, Stream.SIMULATION).T
        runs, found = Experiments.of(analysis, g), []
        for i, world in enumerate(row):
            rng = np.random.default_rng([seed, Stream.ERRORS, span.start, i])
            y = (
                world.sample(rng, g)
                if isinstance(world, Outcomes)
                else world.sample(rng, g.shape[1])
            )
            fits = runs.fit(y, vcov)
            found.append((fits.coefficients, *fits.intervals.reach(level)))
        results.append(found)
        used.append(runs.regular)
    estimates, below, above = np.moveaxis(np.array(results), 2, 0)
    miss = (estimates - truths[:, :, None]) * np.array(used)[:, None, :, None]
    shifted, unbounded = miss + effects[:, :, None], np.isinf(below)
    proper = ~unbounded & (below > 0)
    statistics = (
        np.ones_like(miss),
        miss,
        miss**2,
        miss**4,
        (miss * miss[0]) ** 2,
        (miss <= below) & (-miss <= above),
        (shifted > below) | (-shifted > above),
        unbounded,
        proper,
        np.log(np.where(proper, below + above, 1)),
    )
    return np.einsum("sdmnj,dn->sdmj", np.array(statistics), used)


def _summarize(sums: Array, draws: int, index: pd.MultiIndex) -> pd.DataFrame:
    """Means and their standard errors, by the delta method for the RMSE and the gain."""
    used = sums[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        bias, mse, fourth, paired, coverage, power, unbounded, proper, logs = sums[1:] / used
        spread = fourth / mse**2
        ratio_spread = np.maximum(spread + spread[0] - 2 * paired / (mse * mse[0]), 0)
        ratio_spread[0] = 0
        columns = {
            "rmse": (np.sqrt(mse), mse * (spread - 1) / 4),
            "bias": (bias, mse - bias**2),
            "coverage": (coverage, coverage * (1 - coverage)),
            "gain": (mse[0] / mse - 1, (mse[0] / mse) ** 2 * ratio_spread),
            "power": (power, power * (1 - power)),
        }
        table = pd.DataFrame(index=index)
        for name, (value, variance) in columns.items():
            table[name], table[f"{name}_se"] = (
                value.ravel(),
                np.sqrt(np.abs(variance) / used).ravel(),
            )
        table["failed"] = (draws - used.ravel()).astype(int)
        length = np.where(proper > 0, np.exp(logs / proper), np.where(unbounded > 0, np.inf, 0))
    return table.assign(length=length.ravel(), unbounded=unbounded.ravel())
