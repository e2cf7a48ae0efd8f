"""Boumal and Absil, "Low-rank matrix completion via trust-regions…", 2012, Section 5."""

import datasets
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank
from reproductions import report


def _scenarios(options):
    """From a title to a function from a seed to an instance."""
    step = report.size(options, 1, 4)

    def uniform(m, n, rank, **settings):
        return lambda seed: low_rank(m // step, n // step, rank, random_state=seed, **settings)

    def uneven(ratio):
        return lambda seed: datasets.uneven_instance(seed, ratio, 1000 // step)

    return {
        "1: oversampling 2.5": uniform(10_000, 10_000, 10, oversampling=2.5),
        "2: rectangular": uniform(1000, 30_000, 5, oversampling=5),
        "3: condition 148": uniform(1000, 1000, 10, oversampling=5, condition=np.exp(5)),
        "4: uneven": uneven(5.0),
        "4: less uneven": uneven(2.0),
        "4: uniform": uniform(1000, 10_000, 10, oversampling=2.94),
    }


def scenarios(options):
    """Scenarios 1 to 4, in outer iterations. In the paper RTRMC 2 recovers every matrix."""
    report.header("scenario", "method", "iterations", "error")
    curves, limit = {}, report.size(options, 2000, 150)
    for title, draw in _scenarios(options).items():
        instances = [draw(seed) for seed in report.seeds(options)]
        inner = 500 if title.startswith("3") else 40
        methods = {"RTRMC 1": {"order": 1}, "RTRMC 2": {"max_inner": inner}}
        for label, settings in methods.items():
            results = report.trials(instances, "rtrmc", max_iterations=limit, **settings)
            report.row(title, label, report.iterations(results), report.errors(results))
            curves.setdefault(f"Scenario {title}", {})[label] = results
    return report.convergence_plot(curves)


def conditioning(options):
    """Scenario 3: the Hessian's condition number at the solution."""
    report.header("matrix", "condition number of the Hessian")
    for title, condition in ("condition 148", np.exp(5)), ("Gaussian factors", None):
        instances = (
            low_rank(1000, 1000, 10, oversampling=5, condition=condition, random_state=seed)
            for seed in report.seeds(options)
        )
        report.row(title, report.span([*map(_hessian_condition, instances)], ",.0f"))


def _hessian_condition(instance):
    problem = mc.CompletionProblem(mc.ColumnSpace(1000, 10), instance.observations, 1e-6)
    U = problem.initial_point(instance.factors)

    def operator(function, on_span):
        """On all m × k arrays, with a given eigenvalue for those that are no tangents."""

        def times(flat):
            H = problem.manifold.projection(U, flat.reshape(U.shape))
            return np.ravel(function(U, H) + on_span * (flat.reshape(U.shape) - H))

        return LinearOperator((U.size, U.size), times, dtype=float)

    guess = problem.manifold.random_tangent_vector(U).reshape(-1, 1)
    (most,), _ = eigsh(operator(problem.riemannian_hessian, 0.0), 1, v0=guess[:, 0], tol=1e-4)
    hessian, inverse = (
        operator(problem.riemannian_hessian, most),
        operator(problem.preconditioner, 1.0),
    )
    (least,), _ = lobpcg(hessian, guess, M=inverse, largest=False, tol=1e-8 * most, maxiter=300)
    return most / least


def large(options):
    """Scenario 5, at rank 20, which RTRMC recovers in the paper."""
    m = report.size(options, 10_000, 500)
    instances = [
        low_rank(m, 10 * m, 20, oversampling=5, random_state=s) for s in report.seeds(options)
    ]
    return report.compare([(f"5: {m} × {10 * m}", instances)], {"RTRMC 2": ("rtrmc", {})})


def noise(options):
    """Scenario 6: RMSE over the oracle's. The paper has it close to 1 for any SNR above 1."""
    oversampling, curves, n = 4, {}, report.size(options, 5000, 1000)
    report.header("SNR", "iterations", "RMSE / oracle's")
    for ratio in 1, 10, 100, 10_000:
        instances = (
            low_rank(n, n, 10, oversampling=oversampling, noise=ratio**-0.5, random_state=s)
            for s in report.seeds(options)
        )
        results = curves[f"SNR {ratio}"] = report.trials(instances, "rtrmc", max_iterations=50)
        excess = [result.error * np.sqrt(ratio * oversampling) for result in results]
        report.row(ratio, report.iterations(results), report.span(excess, ".2f"))
    return report.convergence_plot({"Scenario 6: noise": curves})
