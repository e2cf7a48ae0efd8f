"""What every model promises, under every pair of options and on every kind of data."""

import itertools
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.inference.options import Options
from pymanopt_mc.inference.plan import Profile, plan
from pymanopt_mc.model.table.frames import Schema

pytestmark = pytest.mark.filterwarnings("ignore")

M = 48
LEVELS = np.array(["ant", "bee", "fly"])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def make(kind):
    """A table with gaps, which all begins with the columns a, b and c, and its rows' features."""
    rng = np.random.default_rng(1)
    group, z = rng.integers(3, size=M), rng.normal(size=(M, 2))
    if kind == "series":
        z = np.cumsum(z, axis=0) / 3
    numbers = 10 + np.c_[z, group] @ rng.uniform(0.5, 1.5, (3, 3)) + 0.3 * rng.normal(size=(M, 3))
    table = pd.DataFrame(numbers, columns=list("abc"))
    more = {
        "numbers": {"d": np.exp(z[:, 0]), "total": table.a + table.b},
        "mixed": {"kind": LEVELS[group], "visits": 1.0 * rng.poisson(np.exp(z[:, 1]))},
        "series": {},
        "row units": {"kind": LEVELS[group]},
    }
    table = table.assign(**more[kind])
    if kind == "row units":
        table[list("abc")] *= 10.0 ** rng.integers(0, 8, (M, 1))
    if kind == "series":
        table.index = pd.date_range("2020", periods=M)
    return table.mask(rng.random(table.shape) < 0.15), z


def has(word):
    return lambda model, _: word in repr(model)


# Each option, and how to tell from the model and the filled gaps that it has acted.
OPTIONS = {
    "rank": (1, lambda model, _: model.rank <= 1),
    "offsets": (False, lambda model, _: not model.offsets),
    "standardize": (True, lambda model, _: model.standardized),
    "robust": (False, lambda model, _: model.outliers is None),
    "types": ({"c": "count"}, lambda _, gaps: (gaps["c"] % 1 == 0).all()),
    "bounds": ({"a": (9.5, 12)}, lambda _, gaps: gaps["a"].between(9.5, 12).all()),
    "censored": ({"b": 11.0}, lambda _, gaps: (gaps["b"] <= 11).all()),
    "clusters": (2, has("clusters")),
    "ordered": ("rows", has("ordered")),
    "row_features": (None, has("features")),
    "validation": (0.1, lambda model, _: "validation_rmse" in model.history),
    "max_iterations": (6, lambda model, _: model.iterations <= 6),
    "implicit": (True, has("implicit")),
}
KINDS = "numbers", "mixed", "series"
# Each pair meets one kind of data, and each option all of them.
PAIRS = [
    (pair, KINDS[place % 3]) for place, pair in enumerate(itertools.combinations(OPTIONS, 2))
] + [((), kind) for kind in KINDS]
PAIRS += [((name,), "row units") for name in OPTIONS if name not in ("implicit", "ordered")]


@pytest.mark.parametrize(("names", "kind"), PAIRS, ids=str)
def test_each_option_acts_or_is_refused_and_the_promises_hold(names, kind):
    table, features = make(kind)
    options = {name: features if name == "row_features" else OPTIONS[name][0] for name in names}
    if "implicit" in names:
        table = (table[list("abc")] > table.a.median()).astype(float)
    try:
        model = mc.complete(table, **options)
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = None
    if refusal is not None:
        assert len(names) == 2
        assert all(re.search(name, refusal) for name in names)
        return
    assert model.shape == table.shape
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.to_dense(), model.to_dense())
    assert_allclose(np.matmul(model.factors[0], model.factors[1].T), model.to_dense(), atol=1e-9)
    if "implicit" in names:
        assert "implicit" in repr(model)
        return
    filled, drawn = model.fill(table), loaded.draws(table, 4)
    folded = loaded.fold_in(table, features=options.get("row_features")).fill(table)
    for copy in filled, folded, *drawn:
        assert copy.notna().all(axis=None)
        assert copy.mask(table.isna()).equals(table)
        assert kind != "mixed" or copy.kind.isin(LEVELS).all()
        gaps = {name: copy[name][table[name].isna()] for name in "abc"}
        for name in names:
            # A fit that is cut short may not have come to a part.
            if "max_iterations" not in names or name not in ("clusters", "ordered"):
                assert OPTIONS[name][1](model, gaps), name
    i, j = np.nonzero(table[list("abc")].isna())
    std = model.predict(table.index[i], table.columns[j], return_std=True)[1] + 1e-6

    def errors(copy):
        return (copy - filled[list("abc")]).to_numpy(float)[i, j] / std

    assert rms(errors(sum(copy[list("abc")] for copy in drawn) / 4)) < 1.3
    if "validation" not in names and "max_iterations" not in names:
        assert rms(errors(folded[list("abc")])) < 0.5


@pytest.mark.parametrize(
    ("profile", "options", "expected"),
    [
        (Profile((500, 10), 4000), {}, "dense bounds relations mixtures"),
        (Profile((500, 10), 300), {}, "dense bounds relations mixtures"),
        (Profile((500, 10), 4000, exact=True), {}, "dense relations"),
        (Profile((500, 10), 4000), {"rank": 2}, "dense"),
        (Profile((500, 10), 4000), {"clusters": False, "bounds": None}, "dense relations"),
        (Profile((500, 10), 4000, local=False), {}, ""),
        (Profile((900, 1600), 90_000), {}, ""),
        (Profile((900, 1600), 90_000), {"bounds": (1, 5)}, "dense"),
    ],
)
def test_the_plan(profile, options, expected):
    chosen = plan(profile, Options(Schema({}), **options))
    names = ["dense", "bounds", "relations", "mixtures"]
    assert [name for name in names if getattr(chosen, name)] == expected.split()
    assert all(choice.reason for choice in chosen)


def test_the_monitor_reaches_the_table_model_and_a_checkpoint_is_whole(tmp_path):
    table, seen = make("mixed")[0], []
    whole = mc.complete(table, callback=lambda iterate: seen.append(iterate.iteration))
    assert seen == list(range(1, whole.iterations + 1))
    assert whole.history["rank"][-1] == whole.rank
    with pytest.warns(mc.ConvergenceWarning):
        assert not mc.complete(table, max_iterations=whole.iterations - 3).converged

    def interrupt(iterate):
        if iterate.iteration == 3:
            raise KeyboardInterrupt

    path = tmp_path / "model"
    with pytest.raises(KeyboardInterrupt):
        mc.complete(table, checkpoint=path, checkpoint_interval=0, callback=interrupt)
    assert mc.load(path).fill(table).kind.isin(LEVELS).all()
    assert mc.complete(table, checkpoint=path).converged


def test_new_columns_and_those_that_only_features_have_keep_the_bounds():
    rng = np.random.default_rng(0)
    genre = np.arange(31) % 3
    stars = np.rint(3 + 2 * rng.normal(size=(60, 3))[:, genre]).clip(1, 5)
    table = pd.DataFrame(stars + 0.1 * rng.normal(size=stars.shape)).clip(1, 5).add_prefix("f")
    table = table.mask(rng.random(table.shape) < 0.3)
    features = pd.DataFrame({"genre": LEVELS[genre]}, table.columns)
    model = mc.complete(table.iloc[:, :30], bounds=(1.5, 4.5), column_features=features)
    new = model.fold_in(table[["f30"]], axis="columns")
    for values in model.predict(np.arange(60), "f30"), new.to_dense()[:, 0]:
        assert (values.min(), values.max()) == (1.5, 4.5)
        assert rms(values - stars[:, 30]) < 0.6


def test_many_relations_are_kept_and_leave_the_noise_honest():
    rng = np.random.default_rng(0)
    items = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 14)) + 0.5 * rng.normal(size=(300, 14))
    truth = np.c_[items, 32 + 1.8 * items[:, :8], items[:, 8:11].sum(1), items[:, 11:].mean(1)]
    table = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = mc.complete(table, validation=0.05)
    assert model.rank <= 3
    assert model.noise > 0.1
    filled = mc.complete(table).fill(table)
    assert_allclose(filled[:, 14:22], 32 + 1.8 * filled[:, :8], atol=1e-8)
    assert_allclose(filled[:, 22], filled[:, 8:11].sum(1), atol=1e-8)
