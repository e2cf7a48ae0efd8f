"""X = U B Vᵀ with B positive definite, a baseline in the RiemSScRNCG paper.

The geometry is that of Mishra, Meyer, Bonnabel and Sepulchre (2014). Its points have three arrays,
so its tangent vectors are `mc.Tangent`s.
"""

import numpy as np
from pymanopt.manifolds.manifold import Manifold
from scipy.linalg import polar

import pymanopt_mc as mc


def sym(A):
    return (A + A.T) / 2


def stiefel_part(U, Z):
    return Z - U @ sym(U.T @ Z)


class PolarFactors(Manifold):
    """(U, B, V) up to (U O, Oᵀ B O, V O), in the metric tr(ξ_Uᵀη_U + B⁻¹ξ_B B⁻¹η_B + ξ_Vᵀη_V)."""

    def __init__(self, m, n, k):
        super().__init__(f"U B Vᵀ of shape {m} × {n} and rank {k}", k * (m + n - k), point_layout=3)
        self.shapes, self.rng = [(m, k), (k, k), (n, k)], np.random.default_rng(0)

    def factors(self, point):
        U, B, V = point
        return U @ B, V

    def from_factors(self, left, right):
        (U, P), (V, Q) = polar(left), polar(right)
        turn, B = polar(P @ Q)
        return U @ turn, B, V

    def inner_product(self, point, a, b):
        a_B, b_B = (np.linalg.solve(point[1], vector[1]) for vector in (a, b))
        return np.vdot(a[0], b[0]) + np.vdot(a_B.T, b_B) + np.vdot(a[2], b[2])

    def norm(self, point, vector):
        return np.sqrt(self.inner_product(point, vector, vector))

    def projection(self, point, vector):
        """Remove the normal part, then the vertical part (U Ω, B Ω − Ω B, V Ω)."""
        U, B, V = point
        Z_U, Z_B, Z_V = stiefel_part(U, vector[0]), sym(vector[1]), stiefel_part(V, vector[2])
        C, (b, Q) = np.linalg.solve(B, Z_B), np.linalg.eigh(B)
        # B Ω B⁻¹ + B⁻¹ Ω B equals this, which is a division in B's eigenvectors.
        turning = U.T @ Z_U + V.T @ Z_V + C.T - C
        Omega = Q @ (Q.T @ turning @ Q / (b / b[:, None] + b[:, None] / b)) @ Q.T
        return mc.Tangent(Z_U - U @ Omega, Z_B - (B @ Omega - Omega @ B), Z_V - V @ Omega)

    to_tangent_space = projection

    def retraction(self, point, vector):
        (U, B, V), (xi_U, xi_B, xi_V) = point, vector
        moved = sym(B + xi_B + xi_B @ np.linalg.solve(B, xi_B) / 2)
        return polar(U + xi_U)[0], moved, polar(V + xi_V)[0]

    def transport(self, point_a, point_b, vector):
        return self.projection(point_b, vector)

    def euclidean_to_riemannian_gradient(self, point, gradient):
        B, (G_U, G_B, G_V) = point[1], gradient
        return self.projection(point, (G_U, B @ G_B @ B, G_V))

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, vector):
        """Those of the Stiefel manifolds and of the positive definite matrices, projected."""
        (U, B, V), (G_U, G_B, G_V) = point, gradient
        (H_U, H_B, H_V), (xi_U, xi_B, xi_V) = hessian, vector
        H_U, H_V = H_U - xi_U @ sym(U.T @ G_U), H_V - xi_V @ sym(V.T @ G_V)
        return self.projection(point, (H_U, B @ H_B @ B + xi_B @ sym(G_B) @ B, H_V))

    def random_point(self):
        return self.from_factors(*(self.rng.standard_normal(shape) for shape in self.shapes[::2]))

    def random_tangent_vector(self, point):
        vector = self.projection(point, [self.rng.standard_normal(shape) for shape in self.shapes])
        return vector / self.norm(point, vector)

    def zero_vector(self, point):
        return mc.Tangent(*map(np.zeros, self.shapes))


if __name__ == "__main__":
    data = mc.synthetic.low_rank(100, 150, 3, oversampling=5).observations
    mc.diagnostics.check_geometry(mc.CompletionProblem(PolarFactors(100, 150, 3), data))
    print(mc.complete(data, method=PolarFactors))
