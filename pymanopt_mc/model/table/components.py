"""K normal distributions of a table's rows: conditioning on a row's cells, and the EM update.

The table Z has standardised columns and NaN in its gaps. Arrays have the components on their
first axis. A narrow table gets full covariances, and a wide one low rank plus a diagonal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector

Array = NDArray[np.float64]

# A component's covariance is shrunk toward the pooled one by this many rows for each column.
_POOLING = 0.5
# The pooled covariance is shrunk toward a diagonal by this many rows for each column.
_DIAGONAL = 0.1
# A wide component's noise is shrunk toward the pooled noise by this many rows.
_NOISE_POOLING = 10.0
# The prior precision of a wide component's loadings, in rows.
_LOADING_RIDGE = 1.0
# The variance of each column in a component that has just been placed.
_START = 0.5


class Conditional(NamedTuple):
    """What each component says of each row, given its observed cells.

    Attributes:
        distance: The squared Mahalanobis distance of the observed cells.
        log_determinant: That of their covariance.
        mean: The mean of the unknowns: the whole row if narrow, its factors if wide.
        covariance: Their covariance, in the form that the components use.
    """

    distance: Array
    log_determinant: Array
    mean: Array
    covariance: Any


def invert(blocks: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of positive definite matrices on the first two axes.

    This is the sweep operator. On many tiny matrices it is ten times as fast as LAPACK.
    """
    A, log_determinant = blocks.copy(), np.zeros(blocks.shape[2:])
    for p in range(len(A)):
        pivot = 1 / A[p, p]
        row = A[p] * pivot
        A -= A[:, p, None] * row
        A[p], A[:, p], A[p, p] = row, row, -pivot
        log_determinant -= np.log(pivot)
    return -A, log_determinant


@dataclass(frozen=True, eq=False)
class Full:
    """Components N(mean, covariance). `floor` is the least variance of each column."""

    mean: Array
    covariance: Array
    floor: Vector

    def condition(self, Z: Matrix) -> Conditional:
        """With P the precision, gaps have the covariance C = P_gg⁻¹ and mean μ − C P_go d_o."""
        gaps, P = np.isnan(Z), np.linalg.inv(self.covariance)
        D = np.where(gaps, 0.0, Z - self.mean[:, None])
        PD = D @ P
        log_determinant = np.repeat(np.linalg.slogdet(self.covariance)[1][:, None], len(Z), 1)
        counts, groups, P = gaps.sum(axis=1), [], np.moveaxis(P, 0, 2).copy()
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            columns = np.nonzero(gaps[rows])[1].reshape(-1, count).T
            C, of_gaps = invert(np.asarray(P[columns[:, None], columns], np.float64))
            D[:, rows, columns] = -np.einsum("abik,kbi->kai", C, PD[:, rows, columns])
            log_determinant[:, rows] += of_gaps.T
            groups.append((rows, columns, C))
        return Conditional(
            np.maximum(np.vecdot(D, PD), 0.0), log_determinant, D + self.mean[:, None], groups
        )

    def cells(self, given: Conditional) -> tuple[Array, Array]:
        """The mean and variance of each cell, of which only the gaps' count."""
        variance = np.zeros_like(given.mean)
        for rows, columns, C in given.covariance:
            variance[:, rows, columns] = np.einsum("aaik->kai", C)
        return given.mean, variance

    def left_out(self, Z: Matrix, given: Conditional) -> tuple[Array, Array]:
        """The mean and variance of each cell, given the other cells of its row.

        The given cells have the precision Q = P_oo − P_og C P_go, so a cell's variance is 1 / Q_jj.
        """
        (mean, variance), P = self.cells(given), np.linalg.inv(self.covariance)
        Q = np.repeat(np.einsum("kaa->ka", P)[:, None], len(Z), 1)
        for rows, columns, C in given.covariance:
            P_g = P[:, columns.T]
            Q[:, rows] -= np.sum(np.ascontiguousarray(C.T) @ P_g * P_g, axis=2)
        seen, Q = ~np.isnan(Z), np.maximum(Q, 1e-12)
        return mean - seen * ((mean - self.mean[:, None]) @ P) / Q, np.where(seen, 1 / Q, variance)

    def leverage(self, given: Conditional, counts: Vector) -> Array:
        """How far a row of weight 1 has drawn the regressions of components with so many rows."""
        prior = _POOLING * self.mean.shape[1]
        pooled = 1 + prior / max(counts.sum(), prior) * (len(counts) > 1)
        return np.asarray(given.distance * pooled / (counts[:, None] + prior * (len(counts) > 1)))

    def size(self, Z: Matrix) -> int:
        """The numbers that a component holds for a typical row."""
        return int(Z.shape[1] + np.mean(np.isnan(Z).sum(axis=1) ** 2.0)) if len(Z) else 1

    def work(self, Z: Matrix) -> float:
        """And what that row costs it, in multiply-adds of a matrix product."""
        return float(Z.shape[1] ** 2 + 10 * np.mean(np.isnan(Z).sum(axis=1) ** 3.0))

    def around(self, centres: Matrix) -> "Full":
        """Components at these centres, which share the rows by plain distance."""
        covariance = np.tile(_START * np.eye(centres.shape[1]), (len(centres), 1, 1))
        return Full(centres, covariance, self.floor)

    def sums(self, Z: Matrix, given: Conditional, chances: Array, weights: Array) -> list[Array]:
        """The sufficient statistics of rows with these chances, and weights for their means."""
        K, d = self.mean.shape
        weighted = given.mean * weights[..., None]
        products = weighted.mT @ given.mean
        for rows, columns, C in given.covariance:
            places = (columns[:, None] * d + columns)[..., None] + d * d * np.arange(K)
            spread = np.bincount(places.ravel(), (C * chances[:, rows].T).ravel(), K * d * d)
            products += spread.reshape(K, d, d)
        return [chances.sum(axis=1), weights.sum(axis=1), weighted.sum(axis=1), products]

    def updated(self, sums: list[Array], peers: Matrix) -> "Full":
        """The M step. `peers` is 1 for two components of the same mixture."""
        count, weight, total, products = sums
        d = total.shape[1]
        mean = total / (weight[:, None] + 1e-3)
        scatter = products - total[:, :, None] * mean[:, None]
        pooled = np.tensordot(peers, scatter, 1)
        rows = (peers @ count)[:, None, None]
        pooled = (pooled + _DIAGONAL * d * np.eye(d) * pooled / rows) / (rows + _DIAGONAL * d)
        covariance = (scatter + _POOLING * d * pooled) / (count[:, None, None] + _POOLING * d)
        return Full(mean, covariance + np.diag(self.floor), self.floor)

    def draw(self, Z: Matrix, chosen: NDArray[np.integer], rng: np.random.Generator) -> Matrix:
        """Rows of mean zero, each with the covariance of its chosen component."""
        roots, noise = np.linalg.cholesky(self.covariance), rng.standard_normal(Z.shape)
        for k, root in enumerate(roots):
            noise[chosen == k] = noise[chosen == k] @ root.T
        return noise

    def take(self, which: slice) -> "Full":
        """Some of the components."""
        return Full(self.mean[which], self.covariance[which], self.floor)


@dataclass(frozen=True, eq=False)
class Factored:
    """Components N(mean, W Wᵀ + diag(noise)), with W the loadings."""

    mean: Array
    loadings: Array
    noise: Array
    floor: Vector

    def condition(self, Z: Matrix) -> Conditional:
        """Factors have the covariance C = (I + W_oᵀ Ψ_o⁻¹ W_o)⁻¹ and mean C W_oᵀ Ψ_o⁻¹ d_o."""
        seen, Z = 1.0 - np.isnan(Z), np.nan_to_num(Z)
        W, (K, d, r) = self.loadings, self.loadings.shape
        V, scaled = W / self.noise[..., None], self.mean / self.noise
        J = (seen @ (V[..., None] * W[:, :, None]).reshape(K, d, -1)).reshape(K, len(Z), r, r)
        C, log_determinant = invert(np.moveaxis(J + np.eye(r), (2, 3), (0, 1)))
        C = np.ascontiguousarray(np.moveaxis(C, (0, 1), (2, 3)))
        b = Z @ V - seen @ (V * self.mean[..., None])
        factors = np.vecdot(C, b[:, :, None])
        squares = (1 / self.noise) @ (Z * Z).T - 2 * scaled @ Z.T + (scaled * self.mean) @ seen.T
        log_determinant += np.log(self.noise) @ seen.T
        return Conditional(squares - np.vecdot(b, factors), log_determinant, factors, C)

    def cells(self, given: Conditional) -> tuple[Array, Array]:
        """The mean and variance of each cell, of which only the gaps' count."""
        W, (K, d, _) = self.loadings, self.loadings.shape
        outer = (W[..., None] * W[:, :, None]).reshape(K, d, -1)
        variance = given.covariance.reshape(*given.mean.shape[:2], -1) @ outer.mT
        return given.mean @ W.mT + self.mean[:, None], variance + self.noise[:, None]

    def left_out(self, Z: Matrix, given: Conditional) -> tuple[Array, Array]:
        """The mean and variance of each cell, given the other cells of its row."""
        (mean, variance), noise = self.cells(given), self.noise[:, None]
        left = np.where(np.isnan(Z), 1.0, np.maximum(2 - variance / noise, 1e-9))
        errors = np.nan_to_num(Z - mean)
        return mean + errors - errors / left, np.where(np.isnan(Z), variance, noise / left)

    def leverage(self, given: Conditional, counts: Vector) -> Array:
        """How far a row of weight 1 has drawn the regressions of components with so many rows."""
        return np.asarray(np.vecdot(given.mean, given.mean) / (counts[:, None] + _LOADING_RIDGE))

    def size(self, Z: Matrix) -> int:
        """The numbers that a component holds for a typical row."""
        return int(Z.shape[1] + self.loadings.shape[2] ** 2)

    def work(self, Z: Matrix) -> float:
        """And what that row costs it, in multiply-adds of a matrix product."""
        return float(self.loadings.shape[2] ** 2 * (Z.shape[1] + 10 * self.loadings.shape[2]))

    def around(self, centres: Matrix) -> "Factored":
        """Components at these centres, which share the rows by about their plain distance."""
        loadings = np.repeat(self.loadings * _START**3, len(centres), axis=0)
        return Factored(centres, loadings, np.full(centres.shape, _START), self.floor)

    def sums(self, Z: Matrix, given: Conditional, chances: Array, weights: Array) -> list[Array]:
        """The normal equations of each column's regression on the factors and a constant."""
        seen, Z = 1.0 - np.isnan(Z), np.nan_to_num(Z)
        x = np.concatenate([given.mean, np.ones((*chances.shape, 1))], axis=2)
        weighted = x * weights[..., None]
        products = weighted[..., None] * x[:, :, None]
        products[..., :-1, :-1] += chances[..., None, None] * given.covariance
        gram = seen.T @ products.reshape(*chances.shape, -1)
        return [chances @ seen, weights @ (Z * Z), Z.T @ weighted, gram]

    def updated(self, sums: list[Array], peers: Matrix) -> "Factored":
        """The M step. `peers` is 1 for two components of the same mixture."""
        count, squares, moments, gram = sums
        size = moments.shape[2]
        ridge = _LOADING_RIDGE * (size * self.noise[..., None, None] + 1e-3) * np.eye(size)
        gram = gram.reshape(*count.shape, size, size) + ridge
        solution = np.linalg.solve(gram, moments[..., None])[..., 0]
        left = np.maximum(squares - np.vecdot(solution, moments), 0.0)
        pooled = (peers @ left + 1e-3) / (peers @ count + 1e-3)
        noise = (left + _NOISE_POOLING * pooled) / (count + _NOISE_POOLING)
        return Factored(solution[..., -1], solution[..., :-1], noise + self.floor, self.floor)

    def draw(self, Z: Matrix, chosen: NDArray[np.integer], rng: np.random.Generator) -> Matrix:
        """Rows of mean zero, each with the covariance of its chosen component."""
        noise = rng.standard_normal(Z.shape) * np.sqrt(self.noise[chosen])
        factors = rng.standard_normal((len(Z), self.loadings.shape[2]))
        for k, W in enumerate(self.loadings):
            noise[chosen == k] += factors[chosen == k] @ W.T
        return np.asarray(noise)

    def take(self, which: slice) -> "Factored":
        """Some of the components."""
        return Factored(self.mean[which], self.loadings[which], self.noise[which], self.floor)
