"""A design of each kind, for the archive's tests. ``python -m tests.io.designs`` saves new ones.

Archives that are already in the folder are never replaced: they stand for users' own files.
"""

import json
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd

import conicdesign as cd
from conicdesign.io.archive.container import VERSION
from conicdesign.problem import split
from tests.support import circle, leave_out_network, optimal, random_network

FOLDER = Path(__file__).parent / "archives"
SEEDS = (0, 20260701, 2**64 + 1)

IDS = ["007", "0E8", "NA", "=1+1", "村", "1234567890123456789", "b", "a", "10", "9"]
W = pd.DataFrame(random_network(10, density=0.5), IDS, IDS)
TABLE = pd.DataFrame({"x": np.sin(np.arange(10)), "side": list("lrlrlrllrr")}, IDS)
PROBLEM = cd.Problem(W)


class Neighbours(cd.Constraint):
    def rows(self, scope):
        return scope.correlation([("a", "b")], upper=-0.1)


def constrained(*constraints, method="auto", **arguments):
    return optimal(PROBLEM.replace(constraints=constraints, **arguments), method)


def sparse_gaussian(p):
    with mock.patch.object(split, "DENSE_ORDER", 3):
        return constrained(cd.Budget(0.4), p=p)


MAKERS = {
    "gaussian": lambda: constrained(other="direct", covariates=TABLE, p=1.5),
    "gaussian_merged": lambda: constrained(
        cd.Together([["a", "b"]]),
        cd.SoftBudget(0.2),
        cd.Independent(TABLE.side.drop("a")),
        p=np.inf,
    ),
    "controlled": lambda: constrained(other={}, expected_exposure=True),
    "sparse_1": lambda: sparse_gaussian(1),
    "sparse_2": lambda: sparse_gaussian(2),
    "mixture": lambda: constrained(
        cd.FixedCount(count=3),
        cd.FixedCount(TABLE.side.astype("category")),
        cd.Balance(TABLE.x, 0.5),
        cd.CorrelationBounds(upper=0.2, pairs=[("NA", "a")]),
        cd.Linear(np.ones((2, 2)), upper=0.4, units=["9", "10"]),
    ),
    "coded": lambda: constrained(
        Neighbours(), cd.Custom(lambda s: [cp.norm(s - np.eye(3) / 4, "fro") <= 0.1], units=IDS[:3])
    ),
    "priced": lambda: constrained(
        cd.Penalty(cd.Balance(TABLE.x, 0), 0.05), cd.Penalty(cp.lambda_max, 0.05, units=IDS[:4])
    ),
    "tightened": lambda: cd.tighten(constrained(cd.SoftBudget(0.02), cd.FixedCount(TABLE.side))),
    "by_unit": lambda: constrained(cd.Budget(TABLE.x.abs().round(1))),
    "money": lambda: constrained(cd.Spending(2 + TABLE.x, 8, every_draw=True)),
    "arms": lambda: constrained(arms={"c": 0.5, "a": 0.3, "b": 0.2}),
    "capped": lambda: constrained(
        cd.MaxVariance("direct", 0.6), other="direct", target={"spillover": 1, "direct": 0.1}
    ),
    "regret": lambda: constrained(p=(1, 3), errors=cd.ErrorModel.cluster_correlated(1, TABLE.side)),
    "plain_average": lambda: constrained(equal_weights=True, errors=2 + TABLE.x),
    "dealt": lambda: cd.stratified(PROBLEM.replace(arms={0: 0.5, 1: 0.3, 2: 0.2}), TABLE.side),
    "staged": lambda: cd.saturation(PROBLEM, TABLE.side, [0.2, 0.7], fixed_count=True),
    "exact": lambda: constrained(cd.Budget(0.3), method="exact", other="direct", target="gate"),
    "bernoulli": lambda: cd.bernoulli(PROBLEM, q=TABLE.x.abs()),
    "stratified": lambda: cd.stratified(PROBLEM.replace(blocks=TABLE.side), TABLE.side, q=0.3),
    "cluster": lambda: cd.cluster(PROBLEM, pd.Series(np.arange(10) // 2, IDS), fixed_count=True),
    "listed": lambda: cd.from_assignments(
        PROBLEM, pd.DataFrame(np.tri(10), columns=IDS), range(10)
    ),
    "leave_out": lambda: cd.leave_out(cd.Problem(leave_out_network([3, 4, 5]), p=1)),
    "shifted": lambda: cd.shifted_blocks(cd.Problem(circle(12, 1)), 3),
}


def facts(design):
    """What must never change."""
    draws = {str(seed): "".join(map(str, design.draw(seed=seed))) for seed in SEEDS}
    return {"fingerprint": design.fingerprint, "draws": draws}


if __name__ == "__main__":
    for name, make in MAKERS.items():
        path = FOLDER / f"v{VERSION}_{name}.zip"
        if not path.exists():
            design = make()
            cd.save(design, path)
            path.with_suffix(".json").write_text(json.dumps(facts(design), indent=2) + "\n")
