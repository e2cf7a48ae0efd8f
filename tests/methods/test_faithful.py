"""`faithful=True` against dense transcriptions of the printed algorithms, line by line.

Each transcription yields the matrix of every iterate. Gradients and projections on the quotient
manifolds come from the brute-force models of geometries.py.
"""

from itertools import islice

import numpy as np
import pytest
import scipy.linalg
from geometries import ThreeFactor, TwoFactor, dense, flat, shaped
from numpy.polynomial import Polynomial

import pymanopt_mc as mc

pytestmark = pytest.mark.filterwarnings("ignore::pymanopt_mc.ConvergenceWarning")

M, N, K, STEPS = 22, 25, 2, 12
DATA = mc.synthetic.low_rank(M, N, K, oversampling=2.5, condition=8, noise=0.02).observations
SEEN, A = np.isfinite(dense(DATA)), np.nan_to_num(dense(DATA))


def f(X):
    return np.sum(SEEN * (X - A) ** 2) / 2


def svd(X):
    U, s, Vt = np.linalg.svd(X)
    return U[:, :K], np.diag(s[:K]), Vt[:K].T


def qf(X):
    Q, R = np.linalg.qr(X)
    return Q * np.sign(np.diag(R))


def polynomial_minimum(*terms):
    """The t > 0 that minimises f(Σ tᵖ terms[p])."""
    residuals = [SEEN * (terms[0] - A), *(SEEN * term for term in terms[1:])]
    cost = sum(
        np.sum(R * Q) * Polynomial.basis(p + q)
        for p, R in enumerate(residuals)
        for q, Q in enumerate(residuals)
    )
    return min((t.real for t in cost.deriv().roots() if t.real > 0), key=cost)


def armijo(cost_at, slope, t, share):
    """The step, and the number of halvings."""
    m = 0
    while cost_at(0) - cost_at(t / 2**m) < -share * t / 2**m * slope:
        m += 1
    return t / 2**m, m


def lrgeomcg(X):
    """Algorithms 1 to 6."""

    def project(X, Z):
        U, _, V = svd(X)
        return U @ U.T @ Z + Z @ V @ V.T - U @ U.T @ Z @ V @ V.T

    def retract(X):
        U, S, V = svd(X)
        return U @ S @ V.T

    xi_old = None
    while True:
        xi = project(X, SEEN * (X - A))
        if xi_old is None:
            eta = -xi
        else:
            beta = max(0, np.sum((xi - project(X, xi_old)) * xi) / np.sum(xi_old**2))
            eta = -xi + beta * project(X, eta)
            if -np.sum(eta * xi) / np.sqrt(np.sum(eta**2) * np.sum(xi**2)) <= 0.1:
                eta = -xi
        t = np.sum(SEEN * eta * (A - X)) / np.sum(SEEN * eta**2)
        t, _ = armijo(lambda t: f(retract(X + t * eta)), np.sum(xi * eta), t, 1e-4)  # noqa: B023
        X, xi_old = retract(X + t * eta), xi
        yield X


class Horizontal:
    """A model's horizontal space at a point, with vectors flattened."""

    def __init__(self, model, point):
        self.basis = np.array([flat(e) for e in model.basis(point)])
        whitening = model.whitening(point)
        self.metric = whitening.T @ whitening
        E = SEEN * (model.matrix(point) - A)
        slopes = [np.sum(E * model.differential(point, shaped(e, point))) for e in self.basis]
        self.gradient = slopes @ self.basis

    def inner(self, a, b):
        return a @ self.metric @ b

    def project(self, vector):
        return self.inner(self.basis, vector) @ self.basis


def r3mc(X, accelerated, beta_rule="PolakRibiere", step="polynomial"):
    """Algorithm 2 if accelerated, and otherwise Algorithm 1."""
    model, x, old = ThreeFactor(), svd(X), None

    def retract(x, eta, t):
        U, R, V = shaped(flat(x) + t * eta, x)
        (P_1, Q_1), (P_2, Q_2) = scipy.linalg.polar(U), scipy.linalg.polar(V)
        return (P_1, Q_1 @ R @ Q_2.T, P_2) if accelerated else (P_1, R, P_2)

    while True:
        new = Horizontal(model, x)
        xi = new.gradient
        if old is None:
            eta = -xi
        else:
            change = xi if beta_rule == "FletcherReeves" else xi - new.project(old.gradient)
            beta = max(new.inner(xi, change) / old.inner(old.gradient, old.gradient), 0)
            eta = -xi + beta * new.project(eta)
        if new.inner(eta, xi) >= 0:
            eta = -xi
        (U, R, V), (dU, dR, dV) = x, shaped(eta, x)
        terms = [
            U @ R @ V.T,
            dU @ R @ V.T + U @ dR @ V.T + U @ R @ dV.T,
            dU @ dR @ V.T + dU @ R @ dV.T + U @ dR @ dV.T,
            dU @ dR @ dV.T,
        ]
        t = polynomial_minimum(*(terms[:2] if step == "linearized" else terms))
        if not accelerated:
            slope = new.inner(xi, eta)
            t, _ = armijo(lambda t: f(model.matrix(retract(x, eta, t))), slope, t, 1e-4)  # noqa: B023
        x, old = retract(x, eta, t), new
        yield model.matrix(x)


def riemsscrncg(alpha):
    """Algorithm 1."""
    model, (U, S, V) = TwoFactor({"alpha": alpha}), svd(A / SEEN.mean())
    x, guess = (U @ S, V), None
    old = Horizontal(model, x)
    zeta = -old.gradient
    while True:
        (G, H), (dG, dH) = x, shaped(zeta, x)
        if guess is None:
            s = polynomial_minimum(G @ H.T, dG @ H.T + G @ dH.T, dG @ dH.T)
            halvings = 0
        else:
            slope = old.inner(old.gradient, zeta)
            s, halvings = armijo(lambda s: f((G + s * dG) @ (H + s * dH).T), slope, guess, 0.3)  # noqa: B023
        x, guess = (G + s * dG, H + s * dH), s if halvings == 1 else 2 * s
        new = Horizontal(model, x)
        beta = new.inner(new.gradient, new.gradient - new.project(old.gradient))
        zeta = -new.gradient + beta / old.inner(old.gradient, old.gradient) * new.project(zeta)
        if new.inner(zeta, new.gradient) > 0:
            zeta = -new.gradient
        old = new
        yield model.matrix(x)


def core_6(U, V):
    return np.linalg.lstsq(np.kron(U, V)[SEEN.ravel()], A[SEEN])[0].reshape(K, K)


def core_5(U, S, V, U_new, V_new, t):
    E = SEEN * (A - U @ S @ V.T)
    return (U_new.T @ U) @ S @ (V.T @ V_new) + t * U_new.T @ E @ V_new


def scgrass(core="relaxed", metric="scaled", beta_rule="PolakRibiere"):
    """Algorithm 4, which without β is Algorithm 3."""
    U, _, V = svd(A)
    S, old = core_6(U, V), None
    while True:
        D = (S @ S.T, S.T @ S) if metric == "scaled" else (np.eye(K),) * 2
        P, R = (np.eye(M) - U @ U.T, np.eye(N) - V @ V.T), SEEN * (U @ S @ V.T - A)
        canonical = P[0] @ R @ V @ S.T, P[1] @ R.T @ U @ S
        grad = [G @ np.linalg.inv(D_i) for G, D_i in zip(canonical, D, strict=True)]

        def inner(a, b, D=D):
            return sum(np.trace(D[i] @ a[i].T @ b[i]) for i in (0, 1))

        if old is None or beta_rule == "SteepestDescent":
            eta = [-G for G in grad]
        else:
            beta = inner(grad, [grad[i] - P[i] @ old[0][i] for i in (0, 1)]) / old[1]
            eta = [-grad[i] + beta * P[i] @ eta[i] for i in (0, 1)]
        if inner(eta, grad) >= 0:
            eta = [-G for G in grad]
        terms = U @ S @ V.T, eta[0] @ S @ V.T + U @ S @ eta[1].T, eta[0] @ S @ eta[1].T
        t, old = polynomial_minimum(*terms), (grad, inner(grad, grad))
        U_new, V_new = qf(U + t * eta[0]), qf(V + t * eta[1])
        S = core_5(U, S, V, U_new, V_new, t)
        U, V = U_new, V_new
        if core == "exact" or f(U @ S @ V.T) >= f(terms[0]):
            S = core_6(U, V)
        yield U @ S @ V.T


def subspace_iteration(algorithm, core="relaxed"):
    """Algorithms 1 and 2 of the ScGrass paper."""
    (U, S, V), t = svd(A), 1.0
    while True:
        X = U @ S @ V.T
        E = SEEN * (A - X)
        if algorithm == 1:
            U = (X + E) @ V
            U, V = qf(U), qf((X + E).T @ U)
            S = U.T @ (X + E) @ V
        else:
            inverse = np.linalg.inv(S)
            U_new, V_new = qf(U + t * E @ V @ inverse), qf(V + t * E.T @ U @ inverse.T)
            S = core_6(U_new, V_new) if core == "exact" else core_5(U, S, V, U_new, V_new, t)
            U, V = U_new, V_new
            t = 1.1 * t if f(U @ S @ V.T) < f(X) else 1.0
        yield U @ S @ V.T


def rtrmc(order, regularization=1e-6, max_inner=40):
    """Section 4, with the trust regions and truncated CG of Absil, Baker and Gallivan (2007)."""
    weights = np.where(SEEN, 1.0, regularization**2)

    def fit(U):
        columns = zip(A.T, weights.T, strict=True)
        return np.array([np.linalg.solve(U.T * w @ U, U.T @ (w * a)) for a, w in columns]).T

    def cost(U):
        return np.sum(weights * (U @ fit(U) - A) ** 2) / 2

    def gradient(U):
        return (np.eye(M) - U @ U.T) @ (weights * (U @ fit(U) - A)) @ fit(U).T

    def hessian(U, H):
        return H if order == 1 else (np.eye(M) - U @ U.T) @ gradient(U + 1e-30j * H).imag / 1e-30

    def truncated_cg(U, radius):
        r = g = gradient(U)
        eta, d = 0 * g, -g
        for _ in range(max_inner):
            Hd = hessian(U, d)
            alpha = np.sum(r**2) / np.sum(d * Hd)
            if alpha <= 0 or np.linalg.norm(eta + alpha * d) >= radius:
                tau = np.roots([np.sum(d**2), 2 * np.sum(eta * d), np.sum(eta**2) - radius**2])
                return eta + tau.max() * d, True
            eta, r, r_old = eta + alpha * d, r + alpha * Hd, r
            if np.linalg.norm(r) <= np.linalg.norm(g) * min(np.linalg.norm(g), 0.1):
                break
            d = -r + np.sum(r**2) / np.sum(r_old**2) * d
        return eta, False

    U, most = svd(A)[0], np.pi * np.sqrt(K) / 2
    radius = most / 8
    while True:
        H, on_boundary = truncated_cg(U, radius)
        promise = -np.sum(gradient(U) * H) - np.sum(hessian(U, H) * H) / 2
        rho = (cost(U) - cost(qf(U + H))) / promise
        if rho < 1 / 4:
            radius /= 4
        elif rho > 3 / 4 and on_boundary:
            radius = min(2 * radius, most)
        if rho > 0.1:
            U = qf(U + H)
        yield U @ fit(U)


def run(method, steps=STEPS, **options):
    return mc.complete(DATA, K, method=method, faithful=True, max_iterations=steps, **options)


def assert_follows(transcription, method, **options):
    iterates = []
    run(method, callback=lambda step: iterates.append(step.point[0] @ step.point[1].T), **options)
    assert len(iterates) >= 10
    for ours, printed in zip(iterates, islice(transcription, len(iterates)), strict=True):
        assert np.linalg.norm(ours - printed) <= 1e-9 * np.linalg.norm(printed)


def own_start(method, **options):
    return run(method, 0, **options).to_dense()


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_lrgeomcg(seed):
    start = own_start("lrgeomcg", random_state=seed)
    assert_follows(lrgeomcg(start), "lrgeomcg", random_state=seed)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("a-r3mc", {}),
        ("a-r3mc", {"beta_rule": "FletcherReeves"}),
        ("r3mc", {}),
        ("r3mc", {"step": "linearized"}),
    ],
)
def test_r3mc(method, options):
    assert_follows(r3mc(own_start(method), method == "a-r3mc", **options), method, **options)


@pytest.mark.parametrize("alpha", [0.1, 0.9, 1.0])
def test_riemsscrncg(alpha):
    assert_follows(riemsscrncg(alpha), "riemsscrncg", alpha=alpha)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"core": "exact"},
        {"beta_rule": "SteepestDescent"},
        {"metric": "canonical", "core": "exact"},
    ],
)
def test_scgrass(options):
    assert_follows(scgrass(**options), "scgrass", **options)


@pytest.mark.parametrize(
    "options", [{"algorithm": 1}, {"algorithm": 2}, {"algorithm": 2, "core": "exact"}]
)
def test_subspace_iteration(options):
    assert_follows(subspace_iteration(**options), "subspace-iteration", **options)


@pytest.mark.parametrize(
    "options", [{"order": 1}, {"order": 2}, {"order": 2, "regularization": 0.1, "max_inner": 3}]
)
def test_rtrmc(options):
    # Later inner solves are long, and conjugate gradients then amplify rounding by 1e6.
    assert_follows(rtrmc(**options), "rtrmc", steps=10, **options)


@pytest.mark.parametrize("method", ["a-r3mc", "r3mc", "lrgeomcg"])
def test_a_random_start_has_standard_normal_factors_whatever_the_data(method):
    scaled = mc.Observations(DATA.rows, DATA.columns, 1e3 * DATA.values, DATA.shape)
    start = mc.complete(scaled, K, method=method, faithful=True, max_iterations=0).to_dense()
    np.testing.assert_allclose(start, own_start(method), atol=1e-12)
    assert np.mean(start**2) == pytest.approx(K, rel=0.6)


def test_a_pair_of_factors_replaces_the_papers_start():
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((M, K)), rng.standard_normal((N, K))
    assert_follows(lrgeomcg(left @ right.T), "lrgeomcg", initial=(left, right))


@pytest.mark.parametrize("method", ["scgrass", "rtrmc", "riemsscrncg", "subspace-iteration"])
@pytest.mark.parametrize(
    "table", [np.zeros((30, 25)), np.ones((30, 25)), np.ones((1, 4)), np.eye(3)], ids=np.shape
)
def test_the_svd_start_takes_degenerate_data(method, table):
    fit = mc.complete(table, min(3, *table.shape), method=method, faithful=True)
    np.testing.assert_allclose(fit.to_dense(), table, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("rtrmc", {"preconditioner": True}),
        ("rtrmc", {"optimizer": "cg"}),
        ("riemsscrncg", {"step": "exact"}),
        ("a-r3mc", {"loss": "huber"}),
        ("a-r3mc", {"beta_rule": "HagerZhang"}),
        ("r3mc", {"regularization": 0.1}),
        ("scgrass", {"beta_rule": "FletcherReeves"}),
        ("lrgeomcg", {"retraction": "second-order"}),
    ],
)
def test_an_option_that_the_paper_lacks_is_refused(method, option):
    with pytest.raises(ValueError, match=f"faithful=True.*{next(iter(option))}="):
        run(method, **option)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_scale_whose_squares_are_out_of_range_is_refused(scale):
    with pytest.raises(ValueError, match="keeps the data's scale"):
        mc.complete(scale * dense(DATA), K, method="scgrass", faithful=True)
