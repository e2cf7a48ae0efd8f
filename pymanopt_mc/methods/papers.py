"""The five papers' methods. Options are keyword-only, and `complete` lists them from here."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice, check_count, check_number
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import complement, qr
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
from pymanopt_mc.manifolds.column_space import ColumnSpace
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
from pymanopt_mc.manifolds.three_factor import FixedRankThreeFactor
from pymanopt_mc.manifolds.two_factor import FixedRankTwoFactor
from pymanopt_mc.methods.run import Outcome, Run
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.line_search import AdaptiveSearch, exact_search, linearized_search
from pymanopt_mc.optimizers.secant import SecantSearch
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.optimizers.subspace_iteration import subspace_steps
from pymanopt_mc.optimizers.trust_regions import trust_regions
from pymanopt_mc.problems.eliminated import EliminatedFit
from pymanopt_mc.problems.evaluation import Fit
from pymanopt_mc.problems.starts import joined
from pymanopt_mc.problems.variants import BarrierFit, SubspaceFit
from pymanopt_mc.sampling.seam import Transposed

# LRGeomCG's constants: Algorithm 4's restart, and Section 5.5's limits for each lower rank.
_LEAST_COSINE, _HOMOTOPY_STAGNATION, _HOMOTOPY_STEPS = 0.1, 1e-3, 500
# The paper's β is mostly zero at first, which takes Powell's restart as well. Without it, its case
# of n = 8000 and k = 10 does not converge.
_MOST_OVERLAP = 0.1
# ScGrass's relaxed core is never exact, so its first need only be within this share of the cost.
# The spectral start ends in least squares, and mostly is.
_CORE_SLACK = 0.01
# RTRMC's λ, relative to the least confidence.
_LAMBDA = 1e-6


def _start(
    run: Run, manifold: FixedRank, regularization: float, kind: Callable[..., Any] = Fit
) -> Any:
    """The first fit. A recipe that gave it a name would keep its arrays for the whole run."""
    ridge = check_number("regularization", regularization)
    return kind(manifold, run.sampling, manifold._point(*run.start(manifold._k)), ridge)


def a_r3mc(
    run: Run, rank: int, *, beta_rule: str = "PolakRibiere", regularization: float = 0.0
) -> Outcome:
    """Conjugate gradients with the exact step of Li, Zhao, Lin and Chang (2015), Algorithm 2."""
    manifold = FixedRankThreeFactor(*run.sampling.shape, rank)
    return run.descend(
        conjugate_gradients(_start(run, manifold, regularization), beta_rule, SecantSearch())
    )


def r3mc(
    run: Run,
    rank: int,
    *,
    beta_rule: str = "PolakRibiere",
    step: str = "polynomial",
    regularization: float = 0.0,
) -> Outcome:
    """That paper's Algorithm 1: the polar retraction, and Armijo from a guess of degree 6 or 2."""
    check_choice("step", step, ("polynomial", "linearized"))
    manifold = FixedRankThreeFactor(*run.sampling.shape, rank, retraction="polar")
    search = linearized_search if step == "linearized" else exact_search
    return run.descend(
        conjugate_gradients(_start(run, manifold, regularization), beta_rule, search)
    )


def lrgeomcg(
    run: Run,
    rank: int,
    *,
    retraction: str = "projection",
    mu: float = 0.0,
    hybrid: int = 0,
    homotopy: bool = False,
    regularization: float = 0.0,
) -> Outcome:
    """Vandereycken's Algorithm 1, with Section 4's μ, 5.2's hybrid start and 5.5's homotopy."""
    check_choice("homotopy", homotopy, (False, True))
    mu, ridge = check_number("mu", mu), check_number("regularization", regularization)
    if isinstance(hybrid, bool):
        raise ValueError(f"hybrid is the number of subspace iterations, such as 20, not {hybrid}")
    hybrid = check_count("hybrid", hybrid)

    def fit_at(left: Matrix, right: Matrix) -> Fit:
        manifold = FixedRankSubmanifold(*run.sampling.shape, left.shape[1], retraction=retraction)
        return BarrierFit(
            manifold, run.sampling, manifold._point(left, right), ridge + 2 * mu**2, mu
        )

    descent = partial(conjugate_gradients, least_cosine=_LEAST_COSINE, most_overlap=_MOST_OVERLAP)
    given = run.given_factors()
    least = 1 if given is None else int(np.clip(given[0].shape[1], 1, rank))
    here = fit_at(*run.start(least if homotopy else rank))
    if hybrid:
        warm_up = subspace_steps(SubspaceFit.at_factors(run.sampling, here.factors, ridge))
        here = fit_at(*run.descend(islice(warm_up, hybrid + 1))[0].factors)
    while here.rank < rank:
        rough = replace(run.rules, stagnation=max(_HOMOTOPY_STAGNATION, run.rules.stagnation))
        here, reason = run.follow(islice(descent(here), _HOMOTOPY_STEPS + 1), rough)
        U, S, V = here.point
        u, v = (qr(complement(B, run.rng.standard_normal((len(B), 1))))[0] for B in (U, V))
        finished = reason is StopReason.RESIDUAL or run.exhausted()
        here = fit_at(*joined(here.factors, (u * (0.0 if finished else S[-1, -1]), v)))
    # The barrier is a function of the point, and a secant's probe has only factors.
    steps = descent(here, search=exact_search if mu else SecantSearch())
    del here
    return run.descend(steps)


def column_space_start(
    run: Run, rank: int, lam: float, preconditioned: bool = True
) -> EliminatedFit:
    """RTRMC's cost at the start, with the Grassmannian on the matrix's shorter side."""
    sampling, factors = run.sampling, run.start(rank)
    if sampling.shape[0] > sampling.shape[1]:
        sampling, factors = Transposed(sampling), factors[::-1]
    manifold = ColumnSpace(sampling.shape[0], rank)
    return EliminatedFit.of(manifold, sampling, manifold._point(*factors), lam, preconditioned)


def rtrmc(
    run: Run,
    rank: int,
    *,
    order: int = 2,
    optimizer: str = "trust-regions",
    preconditioner: bool = True,
    max_inner: int = 40,
    regularization: float | None = None,
) -> Outcome:
    """Boumal and Absil's RTRMC 1 and 2, or conjugate gradients on their cost."""
    check_choice("order", order, (1, 2))
    check_choice("optimizer", optimizer, ("trust-regions", "cg"))
    check_choice("preconditioner", preconditioner, (False, True))
    max_inner = check_count("max_inner", max_inner, 1)
    if regularization is None:
        regularization = _LAMBDA * np.sqrt(run.sampling.extremes()[1])
    lam = check_number("regularization", regularization)
    start = column_space_start(run, rank, lam, preconditioner)
    if optimizer == "cg":
        return run.descend(conjugate_gradients(start))
    hessian = EliminatedFit.hessian if order == 2 else EliminatedFit.model_hessian
    return trust_regions(start, run, run.rules, hessian, max_inner)


def scgrass(
    run: Run,
    rank: int,
    *,
    beta_rule: str = "PolakRibiere",
    metric: str = "scaled",
    core: str | None = None,
    regularization: float = 0.0,
) -> Outcome:
    """Ngo and Saad's Algorithms 3 and 4: an exact step in U and V, then a new core."""
    # The relaxed core reuses the step length, which has the right units in the scaled metric only.
    cores = ("relaxed", "exact") if metric == "scaled" else ("exact",)
    manifold = ScaledBiGrassmann(*run.sampling.shape, rank, metric=metric)
    core = cores[0] if core is None else core
    check_choice(f"core, in the {metric} metric,", core, cores)
    kind = partial(SubspaceFit, exact_core=core == "exact")
    search, slack = (exact_search, 0.0) if core == "exact" else (SecantSearch(), _CORE_SLACK)
    return run.descend(
        conjugate_gradients(
            _start(run, manifold, regularization, kind).with_exact_core(slack), beta_rule, search
        )
    )


def subspace_iteration(
    run: Run, rank: int, *, algorithm: int = 1, core: str = "relaxed", regularization: float = 0.0
) -> Outcome:
    """Ngo and Saad's Algorithms 1 and 2 with their adaptive step; the first is LMaFit's."""
    check_choice("algorithm", algorithm, (1, 2))
    check_choice("core", core, ("relaxed", "exact"))
    ridge = check_number("regularization", regularization)
    start = SubspaceFit.at_factors(run.sampling, run.start(rank), ridge, core == "exact")
    return run.descend(subspace_steps(start, simultaneous=algorithm == 2))


def riemsscrncg(
    run: Run, rank: int, *, alpha: float = 0.1, step: str = "exact", regularization: float = 0.0
) -> Outcome:
    """Algorithm 1 of Mao et al. (2017), with its adaptive Armijo step or the exact one."""
    check_choice("step", step, ("exact", "adaptive"))
    manifold = FixedRankTwoFactor(*run.sampling.shape, rank, alpha=alpha)
    search = SecantSearch() if step == "exact" else AdaptiveSearch()
    return run.descend(conjugate_gradients(_start(run, manifold, regularization), search=search))
