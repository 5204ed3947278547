"""Simulating whole experiments, in memory that does not grow with their number."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from conicdesign import parallel
from conicdesign.designs.design import Design
from conicdesign.designs.stream import Stream, check_seed
from conicdesign.errors import InputError, check_count, check_number, listing, warn
from conicdesign.inference.analysis import Analysis, first_stages
from conicdesign.linalg import Array
from conicdesign.planning.error_models import ErrorModel, Errors, errors_for
from conicdesign.planning.named import named, named_designs


def simulate(
    designs: Design | Iterable[Design] | Mapping[str, Design],
    errors: ErrorModel | Iterable[ErrorModel] | Mapping[str, ErrorModel],
    *,
    draws: int = 1000,
    seed: int,
    whiten: bool | Mapping[str, bool] = True,
    effect: float | None = None,
    level: float = 0.95,
    exposure: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Run each design many times under each error model.

    Parameters
    ----------
    designs, errors
        One, several, or a mapping by name. All designs meet the same simulated errors.
    whiten
        For all designs, or by name for those that differ from True.
    effect
        A true effect for which to report power. The other results are the same for any effect.
    level
        That of the normal intervals.
    exposure
        As for :func:`estimate`.
    n_jobs, progress
        As for :func:`solve`.

    Returns
    -------
    A row per design, error model and exposure, with ``rmse``, ``bias``, ``coverage``, ``gain``
    (in effective sample size over the first design) and perhaps ``power``. Each has its Monte
    Carlo standard error beside it, as ``rmse_se`` and so on. ``failed`` counts the draws that
    are left out because their first stage is zero.
    """
    designs, models = (
        named_designs(designs),
        named(errors, "error model", lambda m: getattr(m, "name", "")),
    )
    draws, seed = check_count("draws", draws, 2), check_seed(seed)
    critical = float(ndtri((1 + check_number("level", level, 0, 1)) / 2))
    truth = 0.0 if effect is None else check_number("effect", effect)
    whitened = whiten if isinstance(whiten, Mapping) else dict.fromkeys(designs, whiten)
    if unknown := [name for name in whitened if name not in designs]:
        raise InputError(
            f"whiten names {listing(unknown)}, but the designs are {listing(designs)}."
        )
    analyses = [
        Analysis.of(d, whiten=whitened.get(name, True), exposure=exposure)
        for name, d in designs.items()
    ]
    first = analyses[0]
    bound = [errors_for(first.design.problem, model) for model in models.values()]
    for analysis in analyses:
        analysis.instruments  # noqa: B018  Worked out once here, and not in every worker.

    batches = parallel.run(
        partial(_batch, analyses, bound, seed, critical, truth),
        list(first.design._batches(draws)),
        n_jobs=n_jobs,
        progress="Simulating" if progress else None,
    )
    index = pd.MultiIndex.from_product(
        [list(designs), list(models), first.model.names], names=["design", "errors", "exposure"]
    )
    table = _summarize(np.asarray(sum(batches)), draws, index)
    if table.failed.any():
        failed = table.failed.groupby("design", sort=False).max()
        warn(
            "Draws with a zero first stage are left out of the results: "
            + ", ".join(
                f"{count:,} of {draws:,} for {name!r}" for name, count in failed[failed > 0].items()
            )
            + "."
        )
    return table.drop(columns=["power", "power_se"] if effect is None else [])


def _batch(
    analyses: Sequence[Analysis],
    models: Sequence[Errors],
    seed: int,
    critical: float,
    effect: float,
    span: slice,
) -> Array:
    """Sums over some draws, of shape (statistics, designs, error models, exposures)."""
    count = span.stop - span.start
    errors = [
        model.sample(np.random.default_rng([seed, Stream.ERRORS, span.start, i]), count)
        for i, model in enumerate(models)
    ]
    results = [_experiments(analysis, errors, seed, span) for analysis in analyses]
    miss, se, used = (np.array(values) for values in zip(*results, strict=True))
    covered, rejected = np.abs(miss) <= critical * se, np.abs(effect + miss) > critical * se
    statistics = (
        np.ones_like(miss),
        miss,
        miss**2,
        miss**4,
        (miss * miss[0]) ** 2,
        covered,
        rejected,
    )
    return np.einsum("sdmnj,dn->sdmj", np.array(statistics), used)


def _experiments(
    analysis: Analysis, errors: Sequence[Array], seed: int, span: slice
) -> tuple[Array, Array, Array]:
    """θ̂ − θ and the standard errors by model, draw and exposure, and which draws have any."""
    x, centred = analysis.realize(analysis.design._draws(seed, span, Stream.SIMULATION).T)
    z = analysis.instruments.apply(centred)
    stages, regular = first_stages(z, x)
    misses, variances = [], []
    for values in map(analysis.residualize, errors):
        miss = np.linalg.solve(stages, np.einsum("jnd,nd->dj", z, values)[..., None])[..., 0]
        residuals = values - np.einsum("jnd,dj->nd", x, miss)
        misses.append(miss * regular[:, None])
        variances.append(np.einsum("djj->dj", analysis.coefficient_covariance(residuals, stages)))
    return np.array(misses), np.sqrt(np.abs(variances)), regular


def _summarize(sums: Array, draws: int, index: pd.MultiIndex) -> pd.DataFrame:
    """Means and their standard errors, by the delta method for the RMSE and the gain."""
    used = sums[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        bias, mse, fourth, paired, coverage, power = sums[1:] / used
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
    return table.assign(failed=(draws - used.ravel()).astype(int))
