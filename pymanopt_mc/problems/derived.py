"""A parametrization that autograd derives from the user's function `factors`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import grad
from pymanopt.manifolds import FixedRankEmbedded, Product

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.ambient import checked_pair
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import factored_square, joined
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.foreign import as_point, as_tangent, components, velocities
from pymanopt_mc.manifolds.tangent import arrays_of
from pymanopt_mc.problems.parametrizations import Lift, Parametrization


@dataclass(frozen=True)
class Derived(Parametrization):
    """Any manifold, with a function in `autograd.numpy` from a point's arrays to (left, right)."""

    manifold: Any
    function: Callable[..., Any]
    dtype: type = float

    is_free = False
    is_known = False

    def at(self, point: Any) -> "DerivedLift":
        return DerivedLift(self.manifold, self.function, point, self.dtype)

    def nearest(self, factors: Factors) -> Any:
        """The manifold's `from_factors`, unless that takes matrices of another size or type."""
        if isinstance(manifold := self.manifold, FixedRank):
            own = manifold._m, manifold._n, manifold._dtype
            if own != (len(factors[0]), len(factors[1]), self.dtype):
                return None
        convert = getattr(manifold, "from_factors", None)
        return None if convert is None else convert(*factors)

    def check(self, point: Any, shape: tuple[int, int]) -> None:
        """Refuse a function that does not give a pair of this shape, or cannot be derived."""
        arrays = arrays_of(point)
        try:
            pair = self.function(*arrays)
        except TypeError as error:
            raise TypeError(f"factors must take a point's {len(arrays)} arrays: {error}") from error
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError("factors must return a pair (left, right), for X = left @ right.T")
        factors = checked_pair(pair[0], pair[1], shape, self.dtype)
        try:
            self.at(point).pull_back(factors)
        except Exception as error:
            message = f"factors must be written in autograd.numpy, to be differentiated: {error}"
            raise TypeError(message) from error


def _conjugates(arrays: Sequence[Matrix]) -> tuple[Matrix, ...]:
    return tuple(A.conj() for A in arrays)


def _pairing(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return sum(anp.sum(anp.real(A * B)) for A, B in zip(first, second, strict=True))


@dataclass(frozen=True, eq=False)
class DerivedLift(Lift):
    """All derivatives come from ⟨G, F(x)⟩ in reverse mode, which autograd has for every rule.

    Autograd's gradient in a complex array is the conjugate of ours.
    """

    manifold: Any
    function: Callable[..., Any]
    point: Any
    dtype: type

    @cached_property
    def _arrays(self) -> tuple[Any, ...]:
        return tuple(arrays_of(self.point))

    @cached_property
    def factors(self) -> Factors:
        left, right = self.function(*self._arrays)
        return np.asarray(left, self.dtype), np.asarray(right, self.dtype)

    def _adjoint(self, arrays: Any, G: Any) -> Any:
        """DF(x)ᵀ G."""
        return grad(lambda x: _pairing(G, self.function(*x)))(arrays)

    def _slope(self, arrays: Any, G: Any, moves: Sequence[Any]) -> Any:
        """⟨G, DF(x) ẋ⟩. The zero stops autograd from warning that a linear F makes it constant."""
        return _pairing(self._adjoint(arrays, G), moves) + 0 * anp.sum(anp.real(arrays[0]))

    def pull_back(self, gradient: Sequence[Matrix]) -> list[Any]:
        """The Euclidean gradient in the point's arrays."""
        return [np.conj(part) for part in self._adjoint(self._arrays, _conjugates(gradient))]

    def pull_back_hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], moves: Sequence[Any]
    ) -> list[Any]:
        """The derivative of `pull_back` as the point's arrays move at these velocities."""
        bend = grad(self._slope)(self._arrays, _conjugates(gradient), moves)
        return [A + np.conj(B) for A, B in zip(self.pull_back(change), bend, strict=True)]

    def push_forward(self, moves: Sequence[Any]) -> Factors:
        """The velocities of the factors, from those of the point's arrays."""
        d_left, d_right = grad(self._slope, 1)(self._arrays, self.factors, moves)
        return d_left, d_right

    def velocity(self, tangent_vector: Any) -> Factors:
        return self.push_forward(velocities(self.manifold, self.point, tangent_vector))

    def gradient(self, gradient: Sequence[Matrix]) -> Any:
        euclidean = as_point(self.manifold, self.pull_back(gradient))
        return self.manifold.euclidean_to_riemannian_gradient(self.point, euclidean)

    def hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], tangent_vector: Any
    ) -> Any:
        manifold, x = self.manifold, self.point
        if any(isinstance(factor, FixedRankEmbedded) for (factor,) in components(manifold)):
            raise NotImplementedError(
                "Pymanopt's FixedRankEmbedded has no Hessian for a function of (u, s, vt); "
                "use FixedRankSubmanifold, which is the same geometry"
            )
        hessian = self.pull_back_hessian(gradient, change, velocities(manifold, x, tangent_vector))
        return manifold.euclidean_to_riemannian_hessian(
            x,
            as_point(manifold, self.pull_back(gradient)),
            as_point(manifold, hessian),
            tangent_vector,
        )

    @cached_property
    def _scales(self) -> list[float]:
        """For each factor of a product, how much less X responds to it than to the strongest."""
        manifold, x, (left, right) = self.manifold, self.point, self.factors
        # The same noise at every point keeps the scales smooth, as conjugate gradients need.
        rng = np.random.default_rng(0)
        noise = as_point(manifold, (rng.standard_normal(np.shape(A)) for A in self._arrays))
        probes, responses = manifold.euclidean_to_riemannian_gradient(x, noise), []
        for place, probe in enumerate(probes):
            alone = manifold.zero_vector(x)
            alone[place] = probe
            d_left, d_right = self.velocity(alone)
            change = factored_square(joined((d_left, right), (left, d_right)))
            responses.append(change / (manifold.inner_product(x, alone, alone) or 1.0))
        return [max(responses) / response if response > 0 else 1.0 for response in responses]

    def precondition(self, tangent_vector: Any) -> Any:
        """Weigh the factors of a `Product`, whose metric adds up lengths in unrelated units."""
        if not isinstance(self.manifold, Product):
            return tangent_vector
        pairs = zip(self._scales, tangent_vector, strict=True)
        scaled = (scale * array for scale, part in pairs for array in arrays_of(part))
        return as_tangent(self.manifold, self.point, scaled)
