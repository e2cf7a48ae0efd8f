"""The objective that a user's manifold, loss and `factors` stand for."""

from functools import partial
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded, Grassmann, PSDFixedRank
from pymanopt.manifolds.manifold import Manifold

from pymanopt_mc.errors import check_rank
from pymanopt_mc.manifolds.base import FixedRank, Geometry
from pymanopt_mc.manifolds.column_space import ColumnSpace
from pymanopt_mc.manifolds.foreign import as_point, random_point
from pymanopt_mc.manifolds.orthonormal import OrthonormalFactors
from pymanopt_mc.manifolds.two_factor import FixedRankTwoFactor
from pymanopt_mc.problems.derived import Derived
from pymanopt_mc.problems.eliminated import eliminated_objective
from pymanopt_mc.problems.named_losses import make_loss, require_squared
from pymanopt_mc.problems.objective import Objective
from pymanopt_mc.problems.parametrizations import Direct, Parametrization
from pymanopt_mc.problems.penalties import frobenius
from pymanopt_mc.problems.stock import StockEmbedded, StockPSD
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.complex import matrix_type

# A subclass that replaces one of these also outdates the derivatives that go with it.
_OUR_FACTORS = OrthonormalFactors.factors, FixedRankTwoFactor.factors


def specimen(manifold: Any) -> Any:
    """Some point. Pymanopt has no other public way to a manifold's sizes."""
    return random_point(manifold, np.random.default_rng(0))


def has_own_factors(manifold: Any) -> bool:
    """Whether the user has written the manifold's method `factors`."""
    return getattr(type(manifold), "factors", None) not in (None, *_OUR_FACTORS)


def choose_objective(
    manifold: Any, sampling: Sampling, regularization: float, loss: Any, factors: Any
) -> Objective:
    """The cost of `make_objective`, once the manifold is known to fit the entries."""
    if not isinstance(manifold, Manifold):
        raise TypeError(f"the manifold must be a Pymanopt manifold, not {manifold!r}")
    if factors is None and has_own_factors(manifold):
        factors = partial(_factors_method, manifold)
    if factors is None:
        _check_type(manifold, matrix_type(sampling))
    if factors is None and isinstance(manifold, (ColumnSpace, Grassmann)):
        require_squared(loss, f"{type(manifold).__name__}, which eliminates the right factor,")
        *rows, k = specimen(manifold).shape
        _check_fit(manifold, (*rows, sampling.shape[1]), k, sampling.shape)
        return eliminated_objective(manifold, sampling, regularization)
    parametrization = _parametrization(manifold, factors, sampling)
    return Objective(parametrization, make_loss(loss, sampling), frobenius(regularization))


def _factors_method(manifold: Any, *arrays: Any) -> Any:
    return manifold.factors(as_point(manifold, arrays))


def _parametrization(manifold: Any, factors: Any, sampling: Sampling) -> Parametrization:
    shape = sampling.shape
    if factors is not None:
        if not callable(factors):
            raise TypeError(
                "factors must be a function from a point's arrays to (left, right), not a "
                f"{type(factors).__name__}; to start from a pair, pass it to initial_point"
            )
        derived = Derived(manifold, factors, matrix_type(sampling))
        derived.check(specimen(manifold), shape)
        return derived
    if isinstance(manifold, FixedRank):
        _check_fit(manifold, (manifold._m, manifold._n), manifold._k, shape)
        return Direct(manifold)
    if not isinstance(manifold, (FixedRankEmbedded, PSDFixedRank)):
        raise TypeError(
            f"the manifold ({manifold}) needs factors=, a function from a point's arrays to "
            "(left, right), unless it is one of pymanopt_mc's five, or Pymanopt's "
            "FixedRankEmbedded, Grassmann or PSDFixedRank."
        )
    stock = StockPSD(manifold) if isinstance(manifold, PSDFixedRank) else StockEmbedded(manifold)
    left, right = stock.at(specimen(manifold)).factors
    _check_fit(manifold, (len(left), len(right)), left.shape[1], shape)
    return stock


def _check_type(manifold: Any, dtype: type) -> None:
    is_complex = isinstance(manifold, Geometry) and manifold._dtype.kind == "c"
    if dtype is complex and not is_complex:
        raise ValueError(
            f"the data are complex, and the manifold ({manifold}) is not; give one of this "
            "package's manifolds dtype=complex, or give another one factors="
        )
    if is_complex and dtype is not complex:
        raise ValueError(
            f"the manifold ({manifold}) needs data of a complex type, and these are real"
        )


def _check_fit(manifold: Any, own: tuple[int, ...], rank: int, shape: tuple[int, int]) -> None:
    if own != shape:
        raise ValueError(f"the manifold ({manifold}) does not fit observations of shape {shape}")
    check_rank(rank, shape)
