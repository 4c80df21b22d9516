"""The sandwiches' parts, against dense algebra and numerical derivatives."""

import numpy as np
import pytest
from scipy import linalg

import calme
from validation.designs import lme as designs

pytestmark = pytest.mark.filterwarnings("ignore::calme.CalmeWarning")


def by_subject(data, fit):
    """Each subject's X, V⁻¹ and residuals under an ordinary fit with random intercepts."""
    for _, rows in data.groupby("id"):
        x = np.column_stack([np.ones(len(rows)), rows["x"], rows["w"]])
        v = fit.cov_re.iloc[0, 0] + np.diag(fit.scale / rows["precision"])
        yield x, np.linalg.inv(v), rows["y"].to_numpy() - x @ fit.params.to_numpy()


def test_the_sandwich_of_the_bins_is_bell_and_mccaffreys():
    data = designs.visits(np.random.default_rng(1), 36, uneven=True)
    data = data.assign(u=data["id"] % 3, precision=1.0)
    fit = calme.lme("y ~ x + w + (1 | id) | C(u)", data, undistorted="w", se="sandwich")
    weights = data.assign(one=1.0, again=1.0)[["one", "x", "again"]]
    weights /= weights.sum()
    expected = np.zeros((3, 3))
    for _, rows in data.groupby("u"):
        own = calme.lme("y ~ x + w + (1 | id)", rows)
        inverse, share = own.cov_params().to_numpy(), weights.loc[rows.index]
        for x, precision, residual in by_subject(rows, own):
            root = linalg.sqrtm(precision).real
            free = np.eye(len(x)) - root @ x @ inverse @ x.T @ root
            unshrunk = np.linalg.solve(linalg.sqrtm(free).real, root @ residual)
            move = share.sum().to_numpy() * (inverse @ x.T @ root @ unshrunk)
            expected += np.outer(move, move)
        gap = (own.params - fit.params).to_numpy()
        moves = share.groupby(rows["id"]).sum().to_numpy() * gap
        expected += moves.T @ moves
    np.testing.assert_allclose(fit.cov_params(), expected, rtol=1e-4, atol=1e-7)


@pytest.fixture(scope="module")
def weighted():
    data = designs.visits(np.random.default_rng(2), 25, uneven=True, unequal=2)
    return data, calme.lme("y ~ x + w + (1 | id)", data, weights="precision")


def test_leverage_is_a_subjects_share_of_the_information(weighted):
    data, fit = weighted
    inverse = fit.cov_params().to_numpy()
    shares = [np.trace(inverse @ x.T @ p @ x) / 3 for x, p, _ in by_subject(data, fit)]
    found = fit._sample.by_row(fit._model.scores().leverage)
    np.testing.assert_allclose(found, np.array(shares)[data["id"]], rtol=1e-6)


def test_the_scores_say_how_a_weighted_row_moves_the_equations(weighted):
    """dU = a dx + b (dy - β'dx), with V held fixed."""
    _, fit = weighted
    design, model = fit._design, fit._model
    scores, rng = model.scores(), np.random.default_rng(3)
    dx, dy = rng.normal(size=design.fixed.values.shape), rng.normal(size=fit.nobs)

    def equations(step):
        x, y = design.fixed.values + step * dx, design.y + step * dy
        same = design.sample.groups.codes[:, None] == design.sample.groups.codes
        v = fit.cov_re.iloc[0, 0] / fit.scale * same + np.diag(1 / design.prior_weights)
        return scores.basis.T @ x.T @ np.linalg.solve(v, y - x @ scores.coefficients)

    expected = scores.basis.T @ dx.T @ scores.residual
    expected += scores.loading @ (dy - dx @ scores.coefficients)
    np.testing.assert_allclose((equations(1) - equations(-1)) / 2, expected, rtol=1e-6)
