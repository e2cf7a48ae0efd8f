"""One line of a Markdown table for each measurement."""

from pathlib import Path

import numpy as np

RESULTS = Path(__file__).parent / "results"


def show(case, measured):
    print(f"| {case} | {measured} |", flush=True)


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))
