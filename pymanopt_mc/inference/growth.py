"""Which components to add: those of the residual that stand out from noise."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.problems.starts import leading_components, sizes
from pymanopt_mc.sampling import Residual, Sampling


class Proposal(NamedTuple):
    """New components, and how many of them stand above the residual's own noise.

    A fit clears some directions of noise, which leaves the others above that average. The leading
    component is `certain` if it exceeds those too.
    """

    factors: Factors
    significant: int
    certain: bool


def _noise_edge(energies: list[Vector], total: float) -> float:
    """The largest singular value of noise with these energies in its rows and columns."""
    roots = [float(np.sum(energy) / np.linalg.norm(energy)) for energy in energies]
    frobenius = np.sqrt(energies[0].sum() * energies[1].sum() / total)
    reciprocal = 1 / roots[0] + 1 / roots[1]
    return float(
        frobenius * reciprocal * (1 + tuning.MARGIN * np.cbrt(reciprocal) / (2 * sum(roots)))
    )


def _with_exact_step(sampling: Sampling, left: Matrix, s: Vector, right: Matrix) -> Factors:
    """Factors of the multiple of these components that lowers the residual most."""
    left, right = -left * np.sqrt(s), right * np.sqrt(s)
    # Their inner product with the residual is −Σ s².
    curvature = sampling.squared_norm((left, right), data=0.0)
    root = np.sqrt(np.sum(s**2) / curvature) if curvature else 0.0
    return root * left, root * right


def propose(
    state: VariationalState, most: int, rng: np.random.Generator, weak: bool = False
) -> Proposal:
    """Up to `most` components above the noise, or else the leading one. If `weak`, all `most`."""
    sampling, squares = state.sampling, []
    weights = sampling.weight_sums
    # An entry of E = w ∘ r has the variance w σ², so a row's weights count once more.
    for energy, weight, counts in zip(state.energies, weights, sampling.counts, strict=True):
        squares.append(energy * weight / np.maximum(counts, 1))
    # Scaling by each row's own energy keeps a few large residuals from passing for a component.
    scales = [sizes(energy) ** -0.5 for energy in squares]
    left, s, right = leading_components(Residual(sampling, state.factors), most, scales, rng)
    energies = [energy * scale**2 for energy, scale in zip(squares, scales, strict=True)]
    edge = _noise_edge(energies, float(np.sqrt(squares[0].sum() * squares[1].sum())))
    count = int(np.count_nonzero(s > edge))
    s = s if weak else s[: max(count, 1)]
    left, right = _with_exact_step(sampling, left[:, : len(s)], s, right[:, : len(s)])
    # Least squares also fits the noise in each component; this is about the part that is signal.
    root = np.sqrt(np.maximum(1 - (edge / np.maximum(s, edge)) ** 2, tuning.LEAST_SIGNAL))
    root = root if count or weak else np.ones(1)
    cleared = state.leverage * sampling.size / (sampling.shape[0] * sampling.shape[1])
    return Proposal((left * root, right * root), count, bool(s[0] ** 2 * (1 - cleared) > edge**2))
