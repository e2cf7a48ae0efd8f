"""Boumal and Absil, "Low-rank matrix completion via trust-regions…", 2012, Section 5."""

import datasets
import numpy as np

from pymanopt_mc.synthetic import low_rank
from reproductions import report

SCENARIOS = {
    "1: oversampling 2.5": lambda s: low_rank(10_000, 10_000, 10, oversampling=2.5, random_state=s),
    "2: rectangular": lambda s: low_rank(1000, 30_000, 5, oversampling=5, random_state=s),
    "3: condition 148": lambda s: low_rank(
        1000, 1000, 10, oversampling=5, condition=np.exp(5), random_state=s
    ),
    "4: uneven": datasets.uneven_instance,
}


def scenarios(options):
    """Scenarios 1 to 4, in outer iterations. In the paper RTRMC 2 recovers every matrix."""
    report.header("scenario", "method", "iterations", "error")
    curves = {}
    for title, draw in SCENARIOS.items():
        instances = [draw(seed) for seed in report.seeds(options, 1)]
        inner = 500 if title.startswith("3") else 40
        methods = {
            "RTRMC 1": {"order": 1, "preconditioner": False},
            "RTRMC 2": {"preconditioner": False, "max_inner": inner},
            "RTRMC 2, preconditioned": {},
        }
        for label, settings in methods.items():
            results = report.trials(instances, "rtrmc", max_iterations=200, **settings)
            report.row(title, label, report.iterations(results), report.errors(results))
            curves.setdefault(f"Scenario {title}", {})[label] = results
    return report.convergence_plot(curves)


def large(options):
    """Scenario 5: 10,000 × 100,000 at rank 20, which RTRMC recovers in the paper."""
    if not options.scenario_5:
        print("Skipped: this needs --scenario-5.")
        return None
    instances = (
        low_rank(10_000, 100_000, 20, oversampling=5, random_state=seed)
        for seed in report.seeds(options, 1)
    )
    return report.compare([("5: large", instances)], {"RTRMC 2, preconditioned": ("rtrmc", {})})


def noise(options):
    """Scenario 6: RMSE over the oracle's. The paper has it close to 1 for any SNR above 1."""
    oversampling, curves = 4, {}
    report.header("SNR", "iterations", "RMSE / oracle's")
    for ratio in 1, 10, 100, 10_000:
        instances = (
            low_rank(5000, 5000, 10, oversampling=oversampling, noise=ratio**-0.5, random_state=s)
            for s in report.seeds(options)
        )
        results = curves[f"SNR {ratio}"] = report.trials(instances, "rtrmc", max_iterations=50)
        excess = [result.error * np.sqrt(ratio * oversampling) for result in results]
        report.row(ratio, report.iterations(results), report.span(excess, ".2f"))
    return report.convergence_plot({"Scenario 6: noise": curves})
