"""The public data sets and special sampling patterns that the benchmarks share."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

import pymanopt_mc as mc
from pymanopt_mc.synthetic import Instance, low_rank

FERTILITY = Path(__file__).parents[1] / "examples/data/fertility.csv"
SOURCES = {
    "jester/jester-data-1.zip": "Jester data set 1 (Goldberg et al. 2001), from the Eigentaste "
    "project's page at UC Berkeley, saved as a zipped CSV",
    "ml-latest-small/ratings.csv": "MovieLens latest-small (Harper and Konstan 2015), "
    "from GroupLens",
    "filmtrust/ratings.txt": "FilmTrust (Guo et al. 2013), from the LibRec data sets",
    "flixster/ratings.csv": "Flixster (Jamali and Ester 2010), in the subset of Monti, Bronstein "
    "and Bresson (2017), as a CSV of user, item and rating",
    "yahoo-music/ratings.csv": "Yahoo Music (Dror et al. 2012), in the same authors' subset",
    "sfm": "dino_trimmed.mat, giraffe.mat and face_trimmed.mat (Buchanan and Fitzgibbon 2005), "
    "from the code of Hong and Fitzgibbon (ICCV 2015)",
}


def add_data_option(parser):
    sources = "; ".join(f"{name}: {source}" for name, source in SOURCES.items())
    parser.add_argument("--data", type=Path, metavar="DIR", help=f"a folder with {sources}")


def _find(folder, name):
    if folder is None or not (Path(folder) / name).exists():
        sys.exit(f"This needs --data DIR, where DIR/{name} is {SOURCES[name]}.")
    return Path(folder) / name


def jester(folder):
    table = pd.read_csv(_find(folder, "jester/jester-data-1.zip"), header=None).to_numpy()[:, 1:]
    return mc.as_observations(np.where(table == 99, np.nan, table))


def movielens(folder):
    frame = pd.read_csv(_find(folder, "ml-latest-small/ratings.csv"))
    return mc.Observations.from_frame(frame, row="userId", column="movieId", value="rating")


def filmtrust(folder):
    frame = pd.read_csv(_find(folder, "filmtrust/ratings.txt"), sep=" ", header=None)
    return mc.Observations.from_frame(frame, row=0, column=1, value=2, duplicates="last")


def _long(name, folder):
    frame = pd.read_csv(_find(folder, f"{name}/ratings.csv"))
    row, column, value = frame.columns[:3]
    return mc.Observations.from_frame(frame, row=row, column=column, value=value)


def skewed_ratings(_, m=20_000, n=5000, rank=15):
    """A million grades from 1 to 5, with offsets, careless rows and a long tail of columns."""
    rng, oversampling = np.random.default_rng(0), 1e6 / (rank * (m + n - rank))
    data = low_rank(m, n, rank, oversampling=oversampling, skew=0.8, condition=4).observations
    offsets = 0.4 * rng.normal(size=m)[data.rows] + 0.4 * rng.normal(size=n)[data.columns]
    noise = 0.7 * np.exp(0.25 * rng.normal(size=m))[data.rows] * rng.normal(size=len(data))
    grades = np.rint(3.5 + 0.5 * data.values / data.values.std() + offsets + noise).clip(1, 5)
    return mc.Observations(data.rows, data.columns, grades, data.shape)


RATINGS = {
    "ml-latest-small": movielens,
    "FilmTrust": filmtrust,
    "Flixster": partial(_long, "flixster"),
    "Yahoo Music": partial(_long, "yahoo-music"),
    "a million skewed ratings": skewed_ratings,
}


def sfm(folder, name):
    arrays = scipy.io.loadmat(_find(folder, "sfm") / f"{name}.mat")
    return mc.as_observations(np.where(arrays["W"] > 0, arrays["M"], np.nan))


def fertility():
    table = pd.read_csv(FERTILITY)
    return table.iloc[:, 4:].dropna(how="all").dropna(axis=1, how="all").to_numpy()


def camera():
    import skimage.data

    return skimage.data.camera().astype(float)


def scarce_instance(size, rank, oversampling, condition, seed):
    """A square matrix, on a uniform mask among those with `rank` entries in each row and column.

    Redrawing until one qualifies would take millions of tries below an oversampling of 1.3. Moving
    random entries to random cells, where that leaves enough, tends to the same distribution.
    """
    options = {"oversampling": oversampling, "condition": condition, "random_state": seed}
    start, rng = (
        low_rank(size, size, rank, least_entries=rank, **options),
        np.random.default_rng(seed),
    )
    data, (left, right) = start.observations, start.factors
    cells = list(zip(data.rows.tolist(), data.columns.tolist(), strict=True))
    taken, (rows, columns) = set(cells), (np.bincount(at).tolist() for at in np.transpose(cells))
    for at, i, j in rng.integers([len(cells), size, size], size=(8 * len(cells), 3)).tolist():
        a, b = cells[at]
        if rows[a] > rank and columns[b] > rank and (i, j) not in taken:
            taken ^= {(a, b), (i, j)}
            cells[at] = i, j
            rows[a], columns[b] = rows[a] - 1, columns[b] - 1
            rows[i], columns[j] = rows[i] + 1, columns[j] + 1
    i, j = np.transpose(cells)
    return Instance(mc.Observations(i, j, np.vecdot(left[i], right[j]), data.shape), start.factors)


def uneven_instance(seed, ratio=5.0, m=1000):
    """RTRMC's scenario 4: 15 to 50 entries a column, in rows of three levels of popularity."""
    n, k = 10 * m, 10
    rng = np.random.default_rng([seed, 4])
    left, right = rng.standard_normal((m, k)), rng.standard_normal((n, k))
    popularity = np.repeat([1 / ratio, 1, ratio], [m // 10, m - 2 * (m // 10), m // 10])
    # The least exponential waits are a weighted draw without replacement.
    order = np.argsort(rng.exponential(size=(n, m)) / popularity, axis=1)
    columns, places = np.nonzero(np.arange(m) < rng.integers(15, 51, (n, 1)))
    rows = order[columns, places]
    values = np.vecdot(left[rows], right[columns])
    return Instance(mc.Observations(rows, columns, values, (m, n)), (left, right))
