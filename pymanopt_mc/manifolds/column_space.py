"""The geometry of RTRMC."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_count, is_integer
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import adj, complement, gaussian, polar, qr, sym, total_inner
from pymanopt_mc.manifolds.base import Geometry
from pymanopt_mc.randomness import RandomState


class ColumnSpace(Geometry):
    """The Grassmannian of k-dimensional subspaces of ℝᵐ: the column space of a matrix of rank k.

    A point is an orthonormal basis U, up to U ~ U Q. A tangent vector is an m × k array H with
    UᴴH = 0, and the metric is tr(H₁ᴴH₂).

    Boumal and Absil, "Low-rank matrix completion via trust-regions on the Grassmann manifold",
    2012, Section 2.

    Args:
        m: The number of rows.
        k: The rank.
        dtype: float, or complex for complex matrices. The metric is then the real part.
        random_state: The seed of `random_point` and `random_tangent_vector`.

    Raises:
        ValueError: If k is not an integer from 1 to m.
    """

    def __init__(
        self, m: int, k: int, *, dtype: Any = float, random_state: RandomState = 0
    ) -> None:
        self._m = check_count("m", m, 1)
        if not is_integer(k) or not 1 <= k <= m:
            raise ValueError(f"rank must be an integer from 1 to {m} for {m} rows, not {k!r}")
        self._k = int(k)
        name = f"subspaces of dimension {k} in {m} dimensions"
        super().__init__(
            name, self._k * (self._m - self._k), [(self._m, self._k)], dtype, random_state
        )

    @property
    def typical_dist(self) -> float:
        """The diameter: every principal angle is at most π/2."""
        return float(np.pi * np.sqrt(self._k) / 2)

    def inner_product(
        self, point: Matrix, tangent_vector_a: Matrix, tangent_vector_b: Matrix
    ) -> np.float64:
        """The metric g."""
        return total_inner([tangent_vector_a], [tangent_vector_b])

    def projection(self, point: Matrix, vector: Matrix) -> Matrix:
        """Remove the part in the span of U."""
        self._check_vector(vector)
        return complement(point, vector)

    def retraction(self, point: Matrix, tangent_vector: Matrix) -> Matrix:
        """The span of U + H, eq. (2.23).

        The polar factor turns with U, as qf does not, so transport does not depend on the basis.
        """
        return polar(point + tangent_vector)[0]

    def exp(self, point: Matrix, tangent_vector: Matrix) -> Matrix:
        """(U W cos Θ + L sin Θ) Wᴴ, for H = L Θ Wᴴ: Edelman, Arias and Smith (1998), eq. (2.65)."""
        L, angles, Wt = np.linalg.svd(tangent_vector, full_matrices=False)
        return polar((point @ adj(Wt) * np.cos(angles) + L * np.sin(angles)) @ Wt)[0]

    def log(self, point_a: Matrix, point_b: Matrix) -> Matrix:
        """The shortest H whose `exp` spans the second subspace."""
        L, cosines, Wt = np.linalg.svd(adj(point_a) @ point_b)
        # Its columns are orthogonal, and their norms are the sines of the principal angles.
        away = complement(point_a, point_b @ adj(Wt))
        angles = np.arctan2(np.linalg.norm(away, axis=0), cosines)
        H: Matrix = away / np.sinc(angles / np.pi) @ adj(L)
        return H

    def dist(self, point_a: Matrix, point_b: Matrix) -> np.float64:
        """The norm of the principal angles, accurate for small ones too."""
        return self.norm(point_a, self.log(point_a, point_b))

    def _random_point(self, rng: np.random.Generator) -> Matrix:
        return qr(gaussian(rng, (self._m, self._k), self._dtype))[0]

    def euclidean_to_riemannian_gradient(self, point: Matrix, euclidean_gradient: Matrix) -> Matrix:
        """The projection of the Euclidean gradient."""
        return complement(point, euclidean_gradient)

    def euclidean_to_riemannian_hessian(
        self,
        point: Matrix,
        euclidean_gradient: Matrix,
        euclidean_hessian: Matrix,
        tangent_vector: Matrix,
    ) -> Matrix:
        """Eq. (2.22)."""
        curvature = tangent_vector @ sym(adj(point) @ euclidean_gradient)
        return complement(point, euclidean_hessian - curvature)
