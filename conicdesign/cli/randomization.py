"""The randomisation tests that ``conicdesign estimate`` adds to its estimates."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

from conicdesign.errors import InputError
from conicdesign.inference.randomization import Plan
from conicdesign.inference.results import Estimates
from conicdesign.inference.tested import RandomizationTests, interval_text
from conicdesign.progress import reporting


def planned(given: Mapping[str, Any]) -> Plan | None:
    """The test that the flags ask for, if any."""
    if (given["test_draws"] is None) != (given["seed"] is None):
        raise InputError("A randomisation test needs both --test-draws and --seed.")
    if given["seed"] is not None:
        null, statistic = given["null"] or 0.0, given["statistic"] or "studentized"
        return Plan.checked(null, None, statistic, given["test_draws"], given["seed"])
    for flag in ("null", "statistic"):
        if given[flag] is not None:
            raise InputError(
                f"--{flag} is for the randomisation test. Add --test-draws and --seed."
            )
    return None


@reporting("Testing")
def run(
    fits: Estimates, plan: Plan, n_jobs: int | None
) -> tuple[dict[str, RandomizationTests], RandomizationTests | None]:
    """The tests of each effect, and perhaps of all at once, with the estimates' own instruments."""
    observed, effects = {name: fit._observed for name, fit in fits.items()}, fits.coef.index
    tests = {effect: plan._replace(of=effect).run(observed, n_jobs) for effect in effects}
    if len(effects) == 1 or not plan.studentized:
        return tests, None
    return tests, plan._replace(null=dict.fromkeys(effects, plan.null)).run(observed, n_jobs)


def described(
    outcome: Hashable,
    tests: dict[str, RandomizationTests],
    joint: RandomizationTests | None,
    level: float,
) -> tuple[str, dict[str, Any]]:
    """One outcome's tests, as text and as data. The first effect's keys stand on top."""

    def pvalues(family: RandomizationTests) -> tuple[str, dict[str, Any]]:
        test = family[outcome]
        text, data = (
            f"p-value {test.pvalue:.4g}",
            {"pvalue": test.pvalue, "hypothesis": test.hypothesis},
        )
        if len(family) == 1:
            return text, data
        adjusted = family.adjusted[outcome]
        return f"{text} ({adjusted:.4g} adjusted for {len(family)} outcomes)", data | {
            "adjusted": adjusted
        }

    lines, found = [], {}
    for effect, family in tests.items():
        (text, own), (lower, upper) = pvalues(family), family[outcome].confint(level).iloc[0]
        lines += [
            f"Randomisation test of {effect}: {text}, interval {interval_text(lower, upper)}.",
            f"  {own['hypothesis']}",
        ]
        found[effect] = own | {
            "lower": lower,
            "upper": upper,
            "unbounded": math.isinf(upper - lower),
        }
    data = {**next(iter(found.values())), "effects": found}
    if joint is not None:
        text, data["joint"] = pvalues(joint)
        lines += [f"Joint test: {text}.", f"  {joint[outcome].hypothesis}"]
    return "\n".join(lines), data
