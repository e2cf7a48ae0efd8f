"""Li, Zhao, Lin and Chang, CVPR 2015, Figure 4."""

from pymanopt_mc.synthetic import low_rank
from reproductions import report

METHODS = {
    "A-R3MC1": ("a-r3mc", {}),
    "R3MC1": ("r3mc", {}),
    "A-R3MC2": ("a-r3mc", {"beta_rule": "FletcherReeves"}),
    "R3MC2": ("r3mc", {"beta_rule": "FletcherReeves"}),
}
# The paper stops at a cost of 1e-10 and gives no scale; at unit RMS that is this residual.
SETTINGS = {"initial": "random", "tolerance": 1e-5, "max_iterations": 500}


def _case(shape, oversampling, condition, seeds):
    instances = [
        low_rank(*shape, 10, oversampling=oversampling, condition=condition, random_state=seed)
        for seed in seeds
    ]
    return f"OS {oversampling}, condition {condition:g}", instances


def square(options):
    """5000 × 5000 at rank 10. In the paper A-R3MC leads, and A-R3MC2 converges in every case."""
    settings = (3, 100), (3, 1e5), (3, 1e10), (2.1, 100)
    cases = (_case((5000, 5000), *pair, report.seeds(options, 1)) for pair in settings)
    return report.compare(cases, METHODS, **SETTINGS)


def rectangular(options):
    """100,000 × 1000 at rank 10. In the paper A-R3MC leads with either rule."""
    case = _case((100_000, 1000), 2.1, 100, report.seeds(options, 1))
    return report.compare([case], METHODS, **SETTINGS | {"max_iterations": 200})
