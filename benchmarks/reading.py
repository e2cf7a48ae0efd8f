"""Time `mc.read` on long and wide CSV files against a bare `pandas.read_csv` of the same file.

`mc.read` does more: it detects the dialect, checks every line, numbers the labels, looks for
repeated cells and sorts the entries. Times are on the clock, with the default threads.

    python benchmarks/reading.py [--lines 3000000] [--repeats 3]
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


def measurements(shape, decimals):
    """A wide table with labelled rows, of which a fifth is missing."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape).round(decimals))
    table = pd.DataFrame(values).add_prefix("gene").add_prefix("s", axis="index")
    return table.rename_axis("sample")


def seconds(read, path):
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--lines", type=int, default=3_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    long = ratings(arguments.lines).set_index("userId")
    tables = {
        f"{arguments.lines:,} lines, sorted": long,
        f"{arguments.lines:,} lines, shuffled": long.sample(frac=1, random_state=0),
        "200 x 20,000, 3 decimals": measurements((200, 20_000), 3),
        "40,000 x 100, 3 decimals": measurements((40_000, 100), 3),
    }
    print(f"pandas {pd.__version__}, median of {arguments.repeats}")
    print(f"{'table':<28}{'read_csv':>10}{'mc.read':>10}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, table in tables.items():
            table.to_csv(path)
            # The two take turns, so that a change in the machine's load meets both.
            times = [
                [seconds(read, path) for read in (pd.read_csv, mc.read)]
                for _ in range(arguments.repeats)
            ]
            bare, ours = map(statistics.median, zip(*times, strict=True))
            print(f"{name:<28}{bare:>9.2f}s{ours:>9.2f}s{ours / bare:>8.2f}")


if __name__ == "__main__":
    main()
