"""Power and the minimum detectable effect, by the normal approximation."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from conicdesign.designs.design import Design
from conicdesign.errors import InputError, check_number, warn
from conicdesign.inference.analysis import Analysis, first_stages
from conicdesign.planning.error_models import ErrorModel, errors_for


def power(
    design: Design,
    effect: Any,
    *,
    errors: ErrorModel | None = None,
    sigma: float | None = None,
    alpha: float = 0.05,
    whiten: bool = True,
    exposure: Any = None,
) -> Any:
    """The chance that a two-sided test at level ``alpha`` detects ``effect``.

    Parameters
    ----------
    effect
        A number, or several, for which the result is a Series.
    errors
        A model of the errors. Without one, the power is the worst that the problem's p allows.
    sigma
        The scale of the errors in that worst case, 1 by default: their standard deviation, if
        they are independent.
    whiten, exposure
        As for :func:`estimate`.
    """
    effects = [check_number("effect", value) for value in np.ravel(effect).tolist()]
    se = _standard_error(design, errors, sigma, whiten, exposure)
    chances = _power(np.array(effects) / se, alpha)
    if np.ndim(effect) == 0:
        return float(chances[0])
    return pd.Series(chances, pd.Index(effects, name="effect"), name="power")


def minimum_detectable_effect(
    design: Design,
    *,
    power: float = 0.8,
    errors: ErrorModel | None = None,
    sigma: float | None = None,
    alpha: float = 0.05,
    whiten: bool = True,
    exposure: Any = None,
) -> float:
    """The smallest effect that is detected with chance ``power``. See :func:`power`."""
    from scipy.optimize import brentq

    wanted = check_number("power", power, check_number("alpha", alpha, 0, 1), 1)
    se = _standard_error(design, errors, sigma, whiten, exposure)
    return se * brentq(lambda ratio: _power(ratio, alpha) - wanted, 0, 50)


def _power(ratio: Any, alpha: float) -> Any:
    critical = -ndtri(check_number("alpha", alpha, 0, 1) / 2)
    return ndtr(ratio - critical) + ndtr(-ratio - critical)


def _standard_error(
    design: Design, errors: ErrorModel | None, sigma: float | None, whiten: bool, exposure: Any
) -> float:
    if errors is not None and sigma is not None:
        raise InputError("An error model has its own scale. Give errors or sigma, not both.")
    scale = 1.0 if sigma is None else check_number("sigma", sigma, 0)
    analysis = Analysis.of(design, whiten=whiten, exposure=exposure)
    if analysis.doubt:
        warn(analysis.doubt)
    if errors is None:
        return scale * math.sqrt(analysis.worst_case_variance)
    stage, model = analysis.instruments.first_stage, errors_for(design.problem, errors)
    columns = model.roots(100) if stage is None else model.roots()
    if stage is None:
        x, centred = analysis.realize(design._draws(0, slice(0, 16)).T)
        stage = first_stages(analysis.instruments.apply(centred), x)[0].mean(axis=0)
    roots = map(analysis.residualize, columns)
    variance = sum(analysis.coefficient_covariance(root, stage)[:, 0, 0].sum() for root in roots)
    if variance <= 0:
        raise InputError("The covariates absorb these errors, so any effect would be detected.")
    return math.sqrt(variance)
