"""Rerun the papers' experiments, and print each paper's figure beside ours.

The methods run with faithful=True. Counts are means over the seeds with their standard errors,
followed by how many runs stopped short.
An error is the relative Frobenius error on the whole matrix, from the least to the greatest.
"""

import argparse
import time
import warnings
from pathlib import Path

import datasets
from reproductions import lrgeomcg, r3mc, riemsscrncg, rtrmc, scgrass, varpro

import pymanopt_mc as mc

EXPERIMENTS = {
    "lrgeomcg-table-1": lrgeomcg.table_1,
    "lrgeomcg-hybrid": lrgeomcg.hybrid,
    "lrgeomcg-oversampling": lrgeomcg.oversampling,
    "lrgeomcg-table-2": lrgeomcg.table_2,
    "lrgeomcg-homotopy": lrgeomcg.homotopy,
    "rtrmc-scenarios": rtrmc.scenarios,
    "rtrmc-conditioning": rtrmc.conditioning,
    "rtrmc-large": rtrmc.large,
    "rtrmc-noise": rtrmc.noise,
    "r3mc-square": r3mc.square,
    "r3mc-large": r3mc.large,
    "r3mc-rectangular": r3mc.rectangular,
    "r3mc-others": r3mc.others,
    "r3mc-ratings": r3mc.ratings,
    "scgrass-metrics": scgrass.metrics,
    "scgrass-others": scgrass.others,
    "scgrass-jester": scgrass.jester,
    "scgrass-movielens": scgrass.movielens,
    "riemsscrncg-small": riemsscrncg.small,
    "riemsscrncg-table-1": riemsscrncg.table_1,
    "riemsscrncg-table-2": riemsscrncg.table_2,
    "riemsscrncg-alpha": riemsscrncg.alpha_sweep,
    "riemsscrncg-ratings": riemsscrncg.ratings,
    "riemsscrncg-image": riemsscrncg.image,
    "riemsscrncg-inpainting": riemsscrncg.inpainting,
    "varpro-sfm": varpro.structure_from_motion,
}
NEED_DATA = "ratings", "jester", "movielens", "sfm"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_option(parser)
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="PREFIX", help=", ".join(EXPERIMENTS)
    )
    parser.add_argument("--seeds", type=int, default=5, help="instances or splits for each row")
    parser.add_argument(
        "--full", action="store_true", help="use the papers' sizes and limits, which takes hours"
    )
    parser.add_argument(
        "--plots", type=Path, default=Path(__file__).parent / "results", metavar="DIR"
    )
    options = parser.parse_args()
    for prefix in options.only:
        if not any(name.startswith(prefix) for name in EXPERIMENTS):
            parser.error(
                f"no experiment starts with {prefix!r}; there are {', '.join(EXPERIMENTS)}"
            )
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1, not {options.seeds}")
    # The tables count the runs that stop short, and give the true errors.
    warnings.simplefilter("ignore", mc.ConvergenceWarning)
    warnings.simplefilter("ignore", mc.DataWarning)
    for name, experiment in EXPERIMENTS.items():
        if not name.startswith(tuple(options.only)):
            continue
        print(f"\n## {name}\n\n{experiment.__doc__}\n")
        began = time.process_time()
        if name.endswith(NEED_DATA) and options.data is None:
            print("Skipped: this needs --data DIR.")
        elif (figure := experiment(options)) is not None:
            options.plots.mkdir(parents=True, exist_ok=True)
            figure.savefig(options.plots / f"{name}.png", dpi=80)
        print(f"\n{time.process_time() - began:.0f} s of CPU time")


if __name__ == "__main__":
    main()
