"""One geometry for each paper. Nothing here knows any data."""

from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
from pymanopt_mc.manifolds.column_space import ColumnSpace
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
from pymanopt_mc.manifolds.three_factor import FixedRankThreeFactor
from pymanopt_mc.manifolds.two_factor import FixedRankTwoFactor

__all__ = [
    "ColumnSpace",
    "FixedRankSubmanifold",
    "FixedRankThreeFactor",
    "FixedRankTwoFactor",
    "ScaledBiGrassmann",
]
