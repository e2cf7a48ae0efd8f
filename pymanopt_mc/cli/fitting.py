"""From a table and the flags to the arguments of `complete`."""

import re
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import translate
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import pymanopt_mc as mc
from pymanopt_mc.io.features import read_features
from pymanopt_mc.io.grid import shorten
from pymanopt_mc.io.pairs import Axis
from pymanopt_mc.io.table import Table
from pymanopt_mc.methods.complete import prepared
from pymanopt_mc.model.contract import dense
from pymanopt_mc.sampling.frames import unlabelled

_PASSED_ON = (
    *("rank", "method", "tolerance", "max_iterations", "max_time"),
    *("offsets", "standardize", "robust", "clusters", "ordered", "pattern", "implicit"),
)
_ONLY_AUTO = (
    *("categories", "types", "bounds", "no_bounds", "robust", "clusters", "ordered", "pattern"),
    *("row_features", "column_features", "implicit", "outliers", "unit", "time", "censored"),
)
_NOT_IMPLICIT = "categories", "types", "bounds", "censored", "std", "draws", "outliers"

Value = TypeVar("Value")


@dataclass(frozen=True)
class Job:
    """What is fitted.

    Attributes:
        table: The file.
        data: Its numbers, and after them the codes of the text columns that are filled.
        options: The arguments of `complete`.
        texts: The places in the file of those text columns.
        text_gaps: The number of gaps in the other text columns.
    """

    table: Table
    data: mc.Observations
    options: dict[str, Any]
    texts: list[int]
    text_gaps: int

    @property
    def places(self) -> list[int]:
        """The place in a wide table of each column of the data."""
        return [*_numbers(self.table), *self.texts]

    def unfilled(self, completion: mc.Completion) -> list[int]:
        """The data's empty columns, unless an order or features say what they hold."""
        is_told = "ordered columns" in completion._posterior.parts or any(
            self.options.get(name) is not None for name in ("column_features", "implicit")
        )
        if is_told or self.table.places is None:
            return []
        return [int(j) for j in np.flatnonzero(self.data._sampling.counts[1] == 0)]


def check_flags(arguments: Namespace) -> None:
    """Refuse the flags that cannot go together."""

    def given(names: Iterable[str]) -> str:
        found = (name for name in names if getattr(arguments, name) is not None)
        return ", ".join(f"--{name.replace('_', '-')}" for name in found)

    if arguments.method != "auto" and (flags := given(_ONLY_AUTO)):
        raise ValueError(f"only the method auto has {flags}; leave out --method")
    if arguments.implicit and (flags := given(_NOT_IMPLICIT)):
        raise ValueError(f"--implicit ranks the cells, and cannot go together with {flags}")
    if arguments.outliers and arguments.robust is False:
        raise ValueError("--outliers cannot go together with --no-robust, which looks for none")
    if arguments.bounds and arguments.no_bounds:
        raise ValueError("--bounds cannot go together with --no-bounds")
    if "least" in (arguments.censored or []) and len(arguments.censored) > 1:
        raise ValueError("--censored least cannot go together with limits for single columns")
    if arguments.draws and not (arguments.output or arguments.scheduler):
        raise ValueError("--draws needs -o OUT, the file for the copies")


def key_columns(arguments: Namespace) -> dict[str, str]:
    """The columns that --unit and --time name."""
    given = {name: vars(arguments).get(name) for name in ("unit", "time")}
    return {name: word for name, word in given.items() if word and word not in ("auto", "none")}


def make_job(arguments: Namespace, table: Table) -> Job:
    """Find the columns and read the files that the flags name."""
    for name in "categories", "draws":
        if getattr(arguments, name) and not table.is_wide:
            raise ValueError(f"--{name} needs a wide table, and {arguments.table} is a long one")
    given = {name: getattr(arguments, name) for name in _PASSED_ON}
    options = {name: value for name, value in given.items() if value is not None}
    options["random_state"] = arguments.seed
    options |= {name: None for name in ("unit", "time") if getattr(arguments, name) == "none"}
    options |= {name: table.key_name(word) for name, word in key_columns(arguments).items()}

    data, texts = table.observations, table.text_columns()
    numbers = _numbers(table)
    places = numbers | _text_labels(data, list(numbers.values()), texts)
    types = _by_column("--types", arguments.types or [], table, places)
    # Text that is the same in every row tells nothing, and has no gap to fill.
    chosen = {
        j: series
        for j, series in texts.items()
        if places[j] in types or (arguments.categories and series.nunique(dropna=False) > 1)
    }
    if chosen:
        frame = _with_text(
            data, list(numbers.values()), {places[j]: series for j, series in chosen.items()}
        )
        coded, known = prepared(frame, {"types": types})
        assert isinstance(coded, mc.Observations)
        coded._row_keys = data._row_keys
        data, options["types"] = coded, known["types"]
        chosen = {j: each for j, each in chosen.items() if places[j] not in known["types"].passed}
    elif not numbers:
        raise ValueError(f"{arguments.table} has no column of numbers or of categories")
    elif types:
        options["types"] = types

    if arguments.no_bounds:
        options["bounds"] = None
    elif arguments.bounds:
        own = _by_column("--bounds", [each for each in arguments.bounds if each[0]], table, numbers)
        shared = dict(arguments.bounds).get("")
        options["bounds"] = (dict.fromkeys(numbers.values(), shared) if shared else {}) | own
    if arguments.censored == ["least"]:
        options["censored"] = "least"
    elif arguments.censored:
        options["censored"] = _by_column("--censored", arguments.censored, table, numbers)
    for axis, own_labels, title in zip(
        ("row", "column"), (data.row_labels, data.column_labels), table.titles, strict=True
    ):
        if (path := getattr(arguments, f"{axis}_features")) is not None:
            options[f"{axis}_features"] = read_features(path, axis, own_labels, title)
    left = sum(int(series.isna().sum()) for j, series in texts.items() if j not in chosen)
    return Job(table, data, options, list(chosen), left)


def _numbers(table: Table) -> dict[int, Any]:
    """The labels of the columns of numbers, by their place in the file."""
    positions, labels = range(table.observations.shape[1]), table.observations.column_labels
    places = positions if table.places is None else table.places
    return dict(zip(places, positions if labels is None else labels.tolist(), strict=False))


def _text_labels(
    data: mc.Observations, others: list[Any], texts: dict[int, "pd.Series[Any]"]
) -> dict[int, Any]:
    """A label for each text column that no other column has."""
    if data.column_labels is None:
        return {j: len(others) + count for count, j in enumerate(texts)}
    found, taken = {}, set(others)
    for j, series in texts.items():
        found[j] = str(series.name)
        while found[j] in taken:
            found[j] += "_"
        taken.add(found[j])
    return found


def _with_text(
    data: mc.Observations, labels: list[Any], texts: dict[Any, "pd.Series[Any]"]
) -> pd.DataFrame:
    numbers = pd.DataFrame(dense(data, data.shape[1])[:, : len(labels)], columns=labels)
    frame = pd.concat([numbers, pd.DataFrame(texts, dtype="category")], axis=1)
    frame.index = unlabelled(len(frame)) if data.row_labels is None else pd.Index(data.row_labels)
    if data.column_labels is None:
        frame.columns = frame.columns.rename(unlabelled(0).name)
    return frame


def _by_column(
    flag: str, settings: list[tuple[str, Value]], table: Table, places: dict[int, Any]
) -> dict[Any, Value]:
    """Each setting under the labels of the columns that it names; a later one prevails."""
    found: dict[Any, Value] = {}
    labels = list(places.values())
    for name, value in settings:
        if re.search(r"[*?]", name) and name not in labels:
            matches = re.compile(translate(name.replace("[", "[[]")), re.IGNORECASE).match
            named = [label for label in labels if matches(str(label))]
        else:
            place = _place(name, table)
            named = [places[place]] if place in places else []
        if not named:
            raise ValueError(
                f"{flag} names {name!r}, which is none of the columns that it applies to "
                f"({shorten(labels)})"
            )
        found |= dict.fromkeys(named, value)
    return found


def _place(name: str, table: Table) -> int:
    if table.find is not None:
        return table.find(name)
    labels, n = table.observations.column_labels, table.observations.shape[1]
    if labels is None:
        return int(name) - 1 if name.isdecimal() else -1
    return Axis("column", labels, n).position(name)
