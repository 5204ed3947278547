"""Auditing a design: its certificate worked out again with no conic solver, and its draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from conicdesign.designs.design import Design, check_design
from conicdesign.designs.exact import hull_limit
from conicdesign.designs.standard import zero_or_one
from conicdesign.display import Summarized
from conicdesign.errors import InputError, listing
from conicdesign.relaxation.certificate import Certificate
from conicdesign.relaxation.solve import certificate_of

_SLACK = 1e-6


class _Check(NamedTuple):
    check: str
    passed: bool
    detail: str


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Summarized):
    """The outcome of :func:`verify`. It is true if every check passed.

    Attributes
    ----------
    fingerprint
        That of the design.
    notes
        What could not be checked, and constraints that the design does not keep.
    """

    fingerprint: str
    notes: tuple[str, ...]
    _checks: tuple[_Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self._checks)

    @property
    def checks(self) -> pd.DataFrame:
        """A row per check, with ``passed`` and ``detail``."""
        return pd.DataFrame(self._checks, columns=_Check._fields).set_index("check")

    def __bool__(self) -> bool:
        return self.passed

    def _facts(self) -> dict[str, str]:
        results = {c.check: f"{'ok' if c.passed else 'FAILED'}: {c.detail}" for c in self._checks}
        return {"result": "passed" if self else "FAILED", "design": self.fingerprint, **results}

    def _notes(self) -> tuple[str, ...]:
        return self.notes


def verify(
    design: Design, *, g: Any = None, seed: int | None = None, fingerprint: str | None = None
) -> Verification:
    """Work out a design's certificate again from its data, as after :func:`load`.

    Parameters
    ----------
    g, seed
        Also check that this assignment is the draw for this seed.
    fingerprint
        Also check that this is the design that was registered.
    """
    check_design(design)
    if (g is None) != (seed is None):
        raise InputError("To check a draw, give both the assignment and the seed.")
    checks: list[_Check] = []
    notes = design._breaches
    if design.certificate is None:
        notes.append(f"A {design.method} design claims no optimality, and so has no certificate.")
    else:
        checks += _certificate_checks(design, design.certificate)
        notes += design.certificate._notes()
    if fingerprint is not None:
        same = fingerprint.strip().lower() == design.fingerprint
        checks.append(_Check("fingerprint", same, f"{'is' if same else 'is not'} the one given"))
    if seed is not None:
        units = design.problem._units
        given = units.series(zero_or_one(units.column(g, "The assignment"), "The assignment"))
        differ = given.index[given != design.draw(seed).astype(bool)]
        detail = f"{len(differ):,} units differ from" if len(differ) else "is"
        examples = f": {listing(differ)}" if len(differ) else ""
        checks.append(
            _Check("assignment", differ.empty, f"{detail} the draw for seed {seed}{examples}")
        )
    return Verification(design.fingerprint, tuple(notes), tuple(checks))


def _certificate_checks(design: Design, claimed: Certificate) -> Iterator[_Check]:
    proof = claimed._proof
    found = certificate_of(proof, *proof.bounds())
    yield _Check(
        "lower bound",
        found.lower_bound >= claimed.lower_bound * (1 - _SLACK),
        f"{found.lower_bound:.9g}, claimed {claimed.lower_bound:.9g}",
    )
    yield _Check(
        "upper bound",
        found.upper_bound <= claimed.upper_bound * (1 + _SLACK),
        f"{found.upper_bound:.9g}, claimed {claimed.upper_bound:.9g} (gap {found.gap:.1e})",
    )
    yield _Check(
        "feasibility", found.violation <= _SLACK, f"largest violation {found.violation:.1e}"
    )

    # An extra row is either a nonlinear constraint's, and noted, or must hold for all assignments.
    extra = [
        (b, block, m.assumed, m.assumed_limit)
        for b, (block, m) in enumerate(zip(proof.program.blocks, proof.multipliers, strict=True))
        if m.assumed is not None and not block.nonlinear
    ]
    if extra:
        holds = bool(design._shifts) and all(
            hull_limit(block, proof.program.q, matrix, design._shifts[b])[0]
            <= limit + 1e-9 * np.abs(matrix).sum()
            for b, block, matrix, limit in extra
        )
        yield _Check(
            "all assignments", holds, f"the bound of {len(extra):,} blocks, by enumeration"
        )
