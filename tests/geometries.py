"""Each geometry as its paper defines it, in dense formulas that share no code with the package.

A model gives the matrix of a point, the constraints on a tangent and the metric's weights. The
horizontal space, the gradient and the Levi-Civita Hessian follow from these by brute force.
"""

from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
import scipy.linalg

import pymanopt_mc as mc
from pymanopt_mc.diagnostics import check_gradient, check_hessian

# A complex step gives a derivative with no cancellation.
IMAGINARY = 1e-30j


def parts(point):
    return (point,) if isinstance(point, np.ndarray) else tuple(point)


def flat(vector):
    return np.concatenate([part.ravel() for part in parts(vector)])


def shaped(numbers, point):
    pieces = zip(accumulate(part.size for part in parts(point)), parts(point), strict=True)
    arrays = tuple(numbers[end - part.size : end].reshape(part.shape) for end, part in pieces)
    return arrays[0] if isinstance(point, np.ndarray) else arrays


def orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.standard_normal((rows, columns)))[0]


def derivative(function, point, velocity):
    return function(shaped(flat(point) + IMAGINARY * flat(velocity), point)).imag / IMAGINARY.imag


@dataclass
class Model:
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join([type(self).__name__, *map(str, self.options.values())])

    def manifold(self, m, n, k):
        return self.kind(m, n, k, **self.options)

    def velocity(self, point, vector):
        """How fast a tangent moves the point's arrays."""
        return vector

    def differential(self, point, vector):
        """How fast a tangent moves the matrix."""
        return derivative(self.matrix, point, self.velocity(point, vector))

    def inner(self, point, a, b):
        triples = zip(self.roots(point), parts(a), parts(b), strict=True)
        return sum(np.sum((x @ root) * (y @ root)) for root, x, y in triples)

    def norm(self, point, vector):
        return np.sqrt(self.inner(point, vector, vector))

    def whitening(self, point):
        """The matrix that turns flattened tangents' metric into the Euclidean one."""
        pairs = zip(parts(point), self.roots(point), strict=True)
        return scipy.linalg.block_diag(*(np.kron(np.eye(len(p)), root.T) for p, root in pairs))

    def basis(self, point):
        """An orthonormal basis of the tangents at right angles to all that keep the matrix."""
        units = [shaped(unit, point) for unit in np.linalg.inv(self.whitening(point)).T]
        allowed = scipy.linalg.null_space(np.array([self.violation(point, u) for u in units]).T)
        moves = np.array([self.differential(point, unit).ravel() for unit in units]).T @ allowed
        _, sizes, rows = np.linalg.svd(moves, full_matrices=False)
        horizontal = rows[sizes > 1e-9] @ allowed.T @ np.array([flat(unit) for unit in units])
        return [shaped(vector, point) for vector in horizontal]

    def coordinates(self, point, velocities):
        """The velocities of the matrix, as columns of coefficients in `basis`."""
        moves = np.array([self.differential(point, e).ravel() for e in self.basis(point)])
        return np.linalg.lstsq(moves.T, np.array([Z.ravel() for Z in velocities]).T)[0]

    def gradient(self, cost, point):
        slopes = (derivative(cost, point, self.velocity(point, e)) for e in self.basis(point))
        terms = (slope * flat(e) for slope, e in zip(slopes, self.basis(point), strict=True))
        return shaped(sum(terms, np.zeros(flat(point).size)), point)

    def hessian(self, cost, point, h=1e-5):
        """∂ᵢ∂ⱼf − Γᵢⱼᵏ ∂ₖf in the chart that moves the point's arrays along `basis`."""
        axes = [self.velocity(point, e) for e in self.basis(point)]

        def slopes_and_metric(shift):
            there = shaped(flat(point) + shift, point)
            velocities = [derivative(self.matrix, there, axis) for axis in axes]
            A = self.coordinates(self.normalized(there), velocities)
            return np.array([derivative(cost, there, axis) for axis in axes]), A.T @ A

        ahead, behind = ([slopes_and_metric(t * flat(axis)) for axis in axes] for t in (h, -h))
        second, dg = (
            np.array([a[i] - b[i] for a, b in zip(ahead, behind, strict=True)]) / (2 * h)
            for i in (0, 1)
        )
        # The metric is the identity at the chart's centre.
        christoffel = (dg + dg.transpose(1, 0, 2) - dg.transpose(1, 2, 0)) / 2
        return second - christoffel @ slopes_and_metric(0.0)[0]

    def cost(self, table, weights, penalty):
        """The completion cost, as an analytic function of the point's arrays."""

        def cost(point):
            X = self.matrix(point)
            return np.sum(weights * (X - table) ** 2 + penalty * X**2) / 2

        return cost


class ThreeFactor(Model):
    kind = mc.FixedRankThreeFactor

    def point(self, U, s, V, rng):
        O_1, O_2 = (orthonormal(rng, len(s), len(s)) for _ in range(2))
        return U @ O_1, (O_1.T * s) @ O_2, V @ O_2

    def matrix(self, point):
        U, S, V = point
        return U @ S @ V.T

    def normalized(self, point):
        (U, R_U), (V, R_V) = np.linalg.qr(point[0]), np.linalg.qr(point[2])
        return U, R_U @ point[1] @ R_V.T, V

    def roots(self, point):
        """For each part, R such that the metric is tr(R Rᵀ aᵀ b)."""
        S = point[1]
        return S, np.eye(len(S)), S.T

    def violation(self, point, vector):
        overlaps = (point[i].T @ vector[i] for i in (0, 2))
        return flat([C + C.T for C in overlaps])


class BiGrassmann(ThreeFactor):
    kind = mc.ScaledBiGrassmann

    def roots(self, point):
        scaled = self.options.get("metric") == "scaled"
        return super().roots(point) if scaled else [np.eye(len(point[1]))] * 3

    def violation(self, point, vector):
        return flat([point[i].T @ vector[i] for i in (0, 2)])


class Submanifold(BiGrassmann):
    kind = mc.FixedRankSubmanifold

    def velocity(self, point, vector):
        inverse = np.linalg.inv(point[1])
        return vector[0] @ inverse, vector[1], vector[2] @ inverse.T

    def differential(self, point, vector):
        (U, _, V), (U_p, M, V_p) = point, vector
        return U @ M @ V.T + U_p @ V.T + U @ V_p.T


class TwoFactor(Model):
    kind = mc.FixedRankTwoFactor

    def point(self, U, s, V, rng):
        k = len(s)
        D = orthonormal(rng, k, k) * rng.uniform(0.5, 2, k) @ orthonormal(rng, k, k)
        return U * np.sqrt(s) @ np.linalg.inv(D), V * np.sqrt(s) @ D.T

    def matrix(self, point):
        return point[0] @ point[1].T

    def normalized(self, point):
        return point

    def roots(self, point):
        alpha, (R_G, R_H) = self.options["alpha"], (np.linalg.qr(F, mode="r") for F in point)
        stacks = (
            np.vstack([np.sqrt(alpha) * np.linalg.inv(own).T, np.sqrt(1 - alpha) * other])
            for own, other in ((R_G, R_H), (R_H, R_G))
        )
        return [np.linalg.qr(stack, mode="r").T for stack in stacks]

    def violation(self, point, vector):
        return np.zeros(1)


class Grassmann(Model):
    """Its matrix is the projector on the subspace."""

    def manifold(self, m, n, k):
        return mc.ColumnSpace(m, k)

    def point(self, U, s, V, rng):
        return U @ orthonormal(rng, len(s), len(s))

    def matrix(self, U):
        return U @ np.linalg.solve(U.T @ U, U.T)

    def normalized(self, U):
        return np.linalg.qr(U)[0]

    def roots(self, U):
        return [np.eye(U.shape[1])]

    def violation(self, U, H):
        return (U.T @ H + H.T @ U).ravel()

    def cost(self, table, weights, penalty):
        """RTRMC's eq. (3.15): an unobserved cell counts as a zero of weight λ²."""
        table, weights = table * (weights > 0), np.where(weights > 0, weights, penalty**2)

        def cost(U):
            columns = zip(table.T, weights.T, strict=True)
            W = np.array([np.linalg.solve(U.T * w @ U, U.T @ (w * a)) for a, w in columns])
            return np.sum(weights * (U @ W.T - table) ** 2) / 2

        return cost


# One of each manifold, as its paper's method uses it.
FIVE = [
    ThreeFactor({"retraction": "accelerated"}),
    Submanifold({"retraction": "projection"}),
    BiGrassmann({"metric": "scaled"}),
    TwoFactor({"alpha": 0.4}),
    Grassmann(),
]
MODELS = [
    *FIVE,
    ThreeFactor({"retraction": "polar"}),
    Submanifold({"retraction": "second-order"}),
    BiGrassmann({"metric": "canonical"}),
    TwoFactor({"alpha": 0.0}),
    TwoFactor({"alpha": 1.0}),
]
# Rows, columns and singular values. Values about 1 make both terms of the additive metric count.
REGULAR = {
    "generic": (7, 6, [2.0, 0.9, 0.4]),
    "rank 1": (5, 4, [1.5]),
    "full rank": (5, 3, [2.0, 0.9, 0.4]),
    "rank above half": (4, 5, [2.0, 0.9, 0.4]),
    "repeated values": (7, 6, [0.8, 0.8, 0.8]),
}
SPECTRA = REGULAR | {"condition 1e10": (7, 6, [1.0, 1e-5, 1e-10])}


class Site:
    """A manifold with a point on it, and weighted entries of an unrelated matrix."""

    def __init__(self, model, m, n, values, seed=0):
        self.model, self.rng = model, np.random.default_rng(seed)
        s, rng = np.array(values, float), self.rng
        self.svd = orthonormal(rng, m, len(s)), s, orthonormal(rng, n, len(s))
        self.manifold = model.manifold(m, n, len(s))
        self.point = model.point(*self.svd, rng)
        # What rounding leaves of a direction that the least singular value scales.
        self.accuracy = 1e-12 + 1e-14 * s.max() / s.min()
        self.table, self.weights = rng.standard_normal((m, n)), rng.uniform(0.5, 2, (m, n))
        self.weights[rng.integers(m, size=n), np.arange(n)] = 0.0
        cells = np.nonzero(self.weights)
        self.observations = mc.Observations(
            *cells, self.table[cells], (m, n), weights=self.weights[cells]
        )

    def ambient(self):
        """Arrays of the point's shapes, in which every direction counts alike in the metric."""
        noise = self.rng.standard_normal(flat(self.point).size)
        return shaped(np.linalg.solve(self.model.whitening(self.point), noise), self.point)

    def tangent(self):
        vector = self.manifold.projection(self.point, self.ambient())
        return vector / self.model.norm(self.point, vector)

    def distance(self, a, b):
        return self.model.norm(self.point, shaped(flat(a) - flat(b), self.point))

    def assert_taylor_orders(self, problem):
        x, (U, s, V) = self.point, self.svd
        extreme = s.min() < 1e-6
        if extreme and len(parts(x)) == 3:
            # Any other core holds its least singular value to six digits, and the checks see that.
            x = U, np.diag(s), V
        assert check_gradient(problem, x) > 1.9
        # The truncated SVD is smooth only for steps below √(σ_k / σ_1), whose cubes are lost in
        # rounding. The second-order retraction checks the same Hessian.
        if not (extreme and self.model.options.get("retraction") == "projection"):
            assert check_hessian(problem, x) > 2.9


def slope(function, t):
    """The order of a function near zero."""
    return np.log2(function(t) / function(t / 2))


def dense(observations):
    """The entries, with NaN in the gaps."""
    table = np.full(observations.shape, np.nan)
    table[observations.rows, observations.columns] = observations.values
    return table
