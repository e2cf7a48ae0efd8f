"""A geometry of your own, from public names alone. The guide is in docs/geometries.md."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold
from scipy.linalg import polar, solve_continuous_lyapunov

import pymanopt_mc as mc


def sym(A):
    return (A + A.T) / 2


class SubspaceProjection(Manifold):
    """X = U Yᵀ with UᵀU = I, stored as U above Y, in the metric tr(YᵀY ξ_Uᵀη_U + ξ_Yᵀη_Y)."""

    def __init__(self, m, n, k):
        super().__init__(f"U Yᵀ of shape {m} × {n} and rank {k}", k * (m + n - k))
        self.m, self.shape, self.rng = m, (m + n, k), np.random.default_rng(0)

    def factors(self, point):
        return point[: self.m], point[self.m :]

    def from_factors(self, left, right):
        U, Q = polar(left)
        return np.vstack([U, right @ Q])

    def inner_product(self, point, a, b):
        (_, Y), (a_U, a_Y), (b_U, b_Y) = map(self.factors, (point, a, b))
        return np.vdot(a_U @ (Y.T @ Y), b_U) + np.vdot(a_Y, b_Y)

    def norm(self, point, vector):
        return np.sqrt(self.inner_product(point, vector, vector))

    def projection(self, point, vector):
        """Remove the normal part (U B M⁻¹, 0), then the vertical part (U Ω, Y Ω), for M = YᵀY."""
        (U, Y), (Z_U, Z_Y) = self.factors(point), self.factors(vector)
        M = Y.T @ Y
        Z_U = Z_U - U @ M @ solve_continuous_lyapunov(M, 2 * sym(U.T @ Z_U))
        C = U.T @ Z_U @ M + Y.T @ Z_Y
        return np.vstack([Z_U, Z_Y]) - point @ solve_continuous_lyapunov(M, C - sym(C))

    to_tangent_space = projection

    def retraction(self, point, vector):
        return self.from_factors(*self.factors(point + vector))

    def transport(self, point_a, point_b, vector):
        return self.projection(point_b, vector)

    def euclidean_to_riemannian_gradient(self, point, gradient):
        (_, Y), (G_U, G_Y) = self.factors(point), self.factors(gradient)
        return self.projection(point, np.vstack([G_U @ np.linalg.inv(Y.T @ Y), G_Y]))

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, vector):
        """Add the multiplier Λ of UᵀU = I, and the Koszul terms of the metric's change."""
        (U, Y), (H_U, H_Y), (xi_U, xi_Y) = map(self.factors, (point, hessian, vector))
        Z_U, Z_Y = self.factors(self.euclidean_to_riemannian_gradient(point, gradient))
        Lambda = sym(U.T @ (gradient[: self.m] - Z_U @ (Y.T @ Y)))
        H_U = H_U + xi_U @ (sym(Y.T @ Z_Y) - Lambda) - Z_U @ sym(Y.T @ xi_Y)
        H_Y = H_Y - Y @ sym(xi_U.T @ Z_U)
        return self.euclidean_to_riemannian_gradient(point, np.vstack([H_U, H_Y]))

    def random_point(self):
        return self.from_factors(*self.factors(self.rng.standard_normal(self.shape)))

    def random_tangent_vector(self, point):
        vector = self.projection(point, self.rng.standard_normal(self.shape))
        return vector / self.norm(point, vector)

    def zero_vector(self, point):
        return np.zeros(self.shape)


if __name__ == "__main__":
    data = mc.synthetic.low_rank(200, 300, 3, oversampling=5).observations
    problem = mc.CompletionProblem(SubspaceProjection(200, 300, 3), data)
    print(problem.completion(mc.ExactLineSearchCG().run(problem).point))
