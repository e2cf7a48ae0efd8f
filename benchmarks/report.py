"""One line of a Markdown table for each measurement."""

from pathlib import Path

import numpy as np

RESULTS = Path(__file__).parent / "results"


def show(case, measured, target="", met=None):
    verdict = "" if met is None else "met" if met else "**missed**"
    print(f"| {case} | {measured} | {target} | {verdict} |", flush=True)


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))
