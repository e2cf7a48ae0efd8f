"""Time `mc.read` on a long CSV file against a bare `pandas.read_csv` of the same file.

`mc.read` does more: it detects the dialect, checks every line, numbers the labels, looks for
repeated cells and sorts the entries. The target is at most twice the time of pandas.

    python benchmarks/reading.py [--lines 10000000] [--repeats 5]
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymanopt_mc as mc


def ratings(lines):
    """A table in the form of MovieLens: 50 ratings a user, sorted by user and then by movie."""
    rng = np.random.default_rng(0)
    users, movies = max(lines // 50, 1), 20_000
    user, movie = np.divmod(np.sort(rng.choice(users * movies, lines, replace=False)), movies)
    return pd.DataFrame(
        {
            "userId": user + 1,
            "movieId": movie + 1,
            "rating": rng.integers(1, 11, lines) / 2,
            "timestamp": rng.integers(10**9, 2 * 10**9, lines),
        }
    )


def seconds(read, path, lines):
    start = time.perf_counter()
    result = read(path)
    elapsed = time.perf_counter() - start
    assert len(result) == lines
    return elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    table = ratings(arguments.lines)
    print(f"{arguments.lines:,} lines, pandas {pd.__version__}, median of {arguments.repeats}")
    print(f"{'order':<10}{'read_csv':>10}{'mc.read':>10}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        for order in "sorted", "shuffled":
            frame = table if order == "sorted" else table.sample(frac=1, random_state=0)
            frame.to_csv(path, index=False)
            # The two take turns, so that a change in the machine's load meets both.
            times = [
                [seconds(read, path, arguments.lines) for read in (pd.read_csv, mc.read)]
                for _ in range(arguments.repeats)
            ]
            bare, ours = map(statistics.median, zip(*times, strict=True))
            print(f"{order:<10}{bare:>9.2f}s{ours:>9.2f}s{ours / bare:>8.2f}")


if __name__ == "__main__":
    main()
