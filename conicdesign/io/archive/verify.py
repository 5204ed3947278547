"""Auditing a design: its certificate worked out again with no conic solver, and its draw."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from conicdesign.designs.design import Design, check_design
from conicdesign.designs.standard import assignment_of
from conicdesign.designs.stream import check_seed
from conicdesign.display import Summarized
from conicdesign.errors import InputError, listing
from conicdesign.io.archive.claims import Check, checks_of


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
    _checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self._checks)

    @property
    def checks(self) -> pd.DataFrame:
        """A row per check, with ``passed`` and ``detail``."""
        return pd.DataFrame(self._checks, columns=Check._fields).set_index("check")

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
    """Work out a design's certificate again, and hold it against what the design really draws.

    Parameters
    ----------
    g, seed
        Also check that this assignment is the draw for this seed.
    fingerprint
        Also check that this is the design that was registered.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> cd.verify(design, g=design.draw(seed=7), seed=7).passed
    True
    """
    check_design(design)
    if (g is None) != (seed is None):
        raise InputError("To check a draw, give both the assignment and the seed.")
    checks, notes = list(checks_of(design)), design._breaches
    if design.certificate is None:
        notes.append(f"A {design.method} design claims no optimality, and so has no certificate.")
    else:
        notes += design.certificate._notes()
    notes += [
        f"What the design achieves of the nonlinear {label!r} is as it was saved, and not checked."
        for label in design._saved
    ]
    if fingerprint is not None:
        same = fingerprint.strip().lower() == design.fingerprint
        checks.append(Check("fingerprint", same, f"{'is' if same else 'is not'} the one given"))
    if seed is not None:
        units = design.problem._units
        given = assignment_of(design.problem, units.column(g, "The assignment"))
        wrong = given != design._draws(check_seed(seed), slice(0, 1))[0]
        differ = units.ids[wrong.reshape(-1, len(units)).any(axis=0)[units.rank]]
        detail = f"{len(differ):,} units differ from" if len(differ) else "is"
        examples = f": {listing(differ)}" if len(differ) else ""
        checks.append(
            Check("assignment", differ.empty, f"{detail} the draw for seed {seed}{examples}")
        )
    return Verification(design.fingerprint, tuple(notes), tuple(checks))
