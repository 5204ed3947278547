import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import conicdesign as cd
from tests.relaxation.reference import network, objective, solved

IDS = list("abcdef")
W = pd.DataFrame(network(6), IDS, IDS)
X = pd.Series([0.0, 1, 4, 2, 7, 3], IDS, name="x")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"W": W.mask(W > 0)}, "NaN or infinite"),
        ({"W": W.mask(W > 0, np.inf)}, "NaN or infinite"),
        ({"W": np.ones(3)}, "matrix of real numbers"),
        ({"W": W * 0}, "all zero"),
        ({"W": np.zeros((0, 3))}, "empty"),
        ({"W": W * 1e200}, "Rescale"),
        ({"W": W * 1e-200}, "Rescale"),
        ({"W": W.rename(index={"a": "b"})}, "duplicate ids: 'b'"),
        ({"W": np.ones((4, 4))}, "absorb"),
        ({"p": 0.5}, "p must be"),
        ({"p": math.nan}, "p must be"),
        ({"p": "2"}, "p must be"),
        ({"covariates": W}, "absorb"),
        ({"covariates": pd.Series(IDS, IDS)}, "absorb"),
        ({"covariates": X[1:]}, "lacks 1.*'a'"),
        ({"covariates": X.rename({"a": "z"})}, "unknown ids.*'z'"),
        ({"covariates": X.to_numpy()}, "no ids"),
        ({"covariates": X.where(X > 0)}, "NaN"),
        ({"W": W.to_numpy(), "covariates": np.ones(5)}, "shape"),
        ({"other": 2 * W + 1}, "collinear with 'spillover'"),
        ({"other": {"own": "direct", "sum": W + np.eye(6)}}, "'sum' is collinear"),
        ({"other": W * 0}, "'other' is all zero"),
        ({"other": "indirect"}, "'direct'"),
        ({"other": np.eye(6)}, "no ids"),
        ({"other": W.rename(columns={"a": "z"})}, "unknown ids.*'z'"),
        ({"other": {"spillover": "direct"}}, "cannot be named"),
        ({"W": W.to_numpy(), "other": np.eye(5)}, "shape"),
        ({"W": W.to_numpy()[:4], "other": "direct"}, "square"),
        ({"W": W[IDS[1:]], "other": "direct"}, r"without a treatment are \['a'\]"),
        ({"constraints": [cd.Budget]}, "not a constraint"),
        ({"constraints": [lambda S: S >= 0]}, "Custom"),
        ({"blocks": "none"}, "blocks must be"),
        ({"blocks": X[1:]}, "blocks lacks"),
        ({"target": "ate"}, "target must be"),
        ({"W": W - W.T, "target": "gate"}, "sum to zero"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(cd.InputError, match=cause):
        cd.Problem(**{"W": W} | arguments)


@pytest.mark.parametrize("scale", [1e-29, 1e29])
@pytest.mark.parametrize("p", [1, 2, math.inf])
def test_weights_on_any_accepted_scale_solve(scale, p):
    relaxation = cd.solve(cd.Problem(scale * np.pad(W, (0, 1)), p=p, other="direct"))
    assert relaxation.certificate.gap < 1e-6


def test_collinear_and_categorical_covariates_count_by_their_span():
    kind = pd.Series(list("uuvvww"), IDS)
    table = pd.DataFrame({"x": X, "twice": 2 * X + 1, "kind": kind, "again": kind, "one": 1})
    relaxation = cd.solve(cd.Problem(W, covariates=table[::-1]))
    plain = solved(W, covariates=pd.get_dummies(kind).assign(x=X), intercept=False)
    assert relaxation.objective == pytest.approx(plain.objective, rel=1e-6)


def test_another_exposure_may_leave_out_units():
    some = W.T.loc[list("db"), list("cfa")] + 1
    padded = solved(W, other=some.reindex_like(W).fillna(0))
    assert solved(W, other=some).objective == padded.objective


def test_a_direct_effect_is_matched_by_id_where_some_units_have_no_outcome():
    observed = list("ebd")
    own = pd.DataFrame(np.eye(3), observed, observed)
    by_name, by_hand = (solved(W.loc[observed], other=other) for other in ("direct", own))
    assert by_name.objective == by_hand.objective


def test_the_global_effect_sums_the_exposures():
    gate = cd.solve(cd.Problem(2 * W, other="direct", target="gate"))
    by_hand = cd.Problem(W, other=np.eye(6) - W)
    assert gate.objective == pytest.approx(objective(by_hand, gate.covariance()))


def test_later_edits_to_the_input_change_nothing():
    weights, x = W.copy(), X.copy()
    problem = cd.Problem(weights, covariates=x, constraints=[cd.Balance(x, 0.2)])
    before = cd.solve(problem).objective
    weights.iloc[0], x.iloc[0] = 5.0, 99.0
    assert cd.solve(problem.replace()).objective == before
    with pytest.raises(AttributeError):
        problem.p = 3


def test_replace_keeps_what_it_is_not_given():
    problem = cd.Problem(
        W, other="direct", covariates=X, constraints=cd.Budget(0.3), blocks=X > 2, intercept=False
    )
    changed = problem.replace(p=1)
    assert (
        repr(changed) == repr(problem).replace("p            2", "p            1") != repr(problem)
    )
    assert cd.solve(changed).block_labels.equals(cd.solve(problem).block_labels)


def test_constraints_of_one_kind_get_labels_of_their_own():
    relaxation = solved(W, cd.Balance(X, 0.5), cd.Balance(X**2, 0.5), cd.Balance(X**3, 0.5))
    assert list(relaxation.constraints.index) == ["Balance", "Balance 2", "Balance 3"]


def block_sizes(W, **arguments):
    return sorted(np.bincount(cd.Problem(W, **arguments)._program(0.5).labels))


def test_covariates_and_exposures_join_the_blocks_that_they_span():
    villages = block_diag(network(3), network(4), network(5))
    village = pd.Series(np.repeat(list("uvw"), [3, 4, 5]))
    bridge = np.outer(np.arange(12) == 0, np.arange(12) == 3)
    assert block_sizes(villages) == [12]
    assert block_sizes(villages, intercept=False) == [3, 4, 5]
    assert block_sizes(villages, covariates=village) == [3, 4, 5]
    assert block_sizes(villages, covariates=pd.get_dummies(village)) == [3, 4, 5]
    assert block_sizes(villages, covariates=village == "w") == [5, 7]
    assert block_sizes(villages, intercept=False, other=bridge) == [5, 7]


def test_only_a_block_too_large_for_the_conic_route_is_split_at_a_loss():
    groups = cd.Exposure.from_groups(np.arange(210) // 70)
    assert block_sizes(groups) == [70, 70, 70]
    assert block_sizes(groups, blocks="exact") == [210]
    assert block_sizes(groups, constraints=[cd.FixedCount()]) == [210]
    assert block_sizes(groups, blocks=np.arange(210) % 2) == [105, 105]
