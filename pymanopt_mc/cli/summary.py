"""What `complete` prints."""

import json
import shlex
from argparse import Namespace
from collections.abc import Iterator

from pymanopt_mc.cli.arguments import PROGRAM
from pymanopt_mc.cli.fitting import Job
from pymanopt_mc.cli.scores import Scores
from pymanopt_mc.errors import counted
from pymanopt_mc.io.grid import shorten
from pymanopt_mc.io.table import Table
from pymanopt_mc.model.completion import Completion

_Line = tuple[str, str]
_UNIT = " column deviations"


def as_json(arguments: Namespace, job: Job, completion: Completion, scores: Scores) -> str:
    """The summary for programs."""
    return json.dumps(
        {
            "shape": list(job.data.shape),
            "observed": len(job.data),
            "layout": "wide" if job.table.is_wide else "long",
            "read_as": _read_as(job),
            "method": completion.method,
            "rank": int(completion.rank),
            "offsets": bool(completion.offsets),
            "standardized": bool(completion.standardized),
            "parts": completion._parts,
            "outliers": _count_outliers(completion),
            "text_gaps_left": job.text_gaps,
            "converged": bool(completion.converged),
            "stop_reason": str(completion.stop_reason),
            "iterations": int(completion.iterations),
            **scores,
        }
    )


def as_text(arguments: Namespace, job: Job, completion: Completion, scores: Scores) -> str:
    """The summary for people."""
    (m, n), observed = job.data.shape, len(job.data)
    model = [completion.method, f"rank {completion.rank}"]
    model += ["offsets"] * completion.offsets + ["standardized columns"] * completion.standardized
    model += completion._parts
    ending = "converged" if completion.converged else "not converged"
    ending += f" after {counted(completion.iterations, 'iteration')}"
    lines = [
        *_held_out(scores),
        *_expected(scores, completion.method),
        ("Read", _read_as(job)),
        ("Matrix", f"{m:,} x {n:,}, {observed:,} observed ({100 * observed / (m * n):.3g}%)"),
        ("Model", f"{', '.join(model)}; {ending}"),
    ]
    if scores["train_rmse"] is not None:
        unit = " in the table's own units" * any("scaled" in key for key in scores)
        lines.append(("Train RMSE", f"{scores['train_rmse']:.4g}{unit}"))
    lines += [("Wrote", each) for each in _written(arguments, job, completion)]
    if job.text_gaps:
        why = "--categories fills those whose text repeats"
        if arguments.categories:
            why = "it seldom repeats, but --types COL=category fills it all the same"
        lines.append(("Left", f"{counted(job.text_gaps, 'gap')} in text; {why}"))
    if unfilled := job.unfilled(completion):
        labels = job.data.column_labels
        names = [job.places[j] + 1 if labels is None else repr(labels[j]) for j in unfilled]
        lines.append(("Left", f"{counted(len(names), 'empty column')}: {shorten(names)}"))
    lines += [("Next", step) for step in _next_steps(arguments, job.table)]
    return "\n".join(f"{key:<15}{value}" for key, value in lines)


def _read_as(job: Job) -> str:
    notes, others = job.table.notes, job.table.others
    if job.texts:
        notes = [*notes[:-1], f"categories: {shorten([others[j] for j in job.texts])}"]
        if rest := [title for j, title in others.items() if j not in job.texts]:
            notes.append(f"passed through: {shorten(rest)}")
    return "; ".join(notes)


def _count_outliers(completion: Completion) -> int:
    return len(completion._posterior.outliers.rows)


def _held_out(scores: Scores) -> Iterator[_Line]:
    levels = scores.get("holdout_category_cells", 0)
    cells = counted(scores.get("holdout_cells", 0) - levels, "hidden cell")
    scaled = scores.get("holdout_scaled_rmse") is not None
    if scaled or scores.get("holdout_rmse") is not None:
        own, baseline = (scores[f"{x}{'_scaled' * scaled}_rmse"] for x in ("holdout", "baseline"))
        yield (
            "Held-out RMSE",
            f"{own:.4g}{_UNIT * scaled} on {cells} (column means: {baseline:.4g})",
        )
    if levels:
        own, baseline = scores["holdout_error_rate"], scores["baseline_error_rate"]
        wrong = f"{own:.1%} wrong of {counted(levels, 'hidden cell')}"
        yield "Categories", f"{wrong} (commonest levels: {baseline:.1%})"
    for title, name in ("Held-out NDCG", "ndcg"), ("Recall", "recall"):
        if f"holdout_{name}" in scores:
            own, baseline = scores[f"holdout_{name}"], scores[f"baseline_{name}"]
            yield title, f"{own:.4g} in lists of 10, on {cells} (popularity: {baseline:.4g})"


def _expected(scores: Scores, method: str) -> Iterator[_Line]:
    if "expected_rmse" in scores:
        scaled = "expected_scaled_rmse" in scores
        size = f"{scores.get('expected_scaled_rmse', scores['expected_rmse']):.3g}{_UNIT * scaled}"
        where = "the gaps" if scores["expected_in"] == "gaps" else "cells like the observed ones"
        check = ", which overfitting can make far too low" * (method != "auto")
        check += "; --holdout 0.2 tests it" * ("holdout_cells" not in scores)
        yield "Expected RMSE", f"{size} in {where}, by the model's own estimate{check}"


def _written(arguments: Namespace, job: Job, completion: Completion) -> Iterator[str]:
    m, n = job.data.shape
    gaps = counted(m * (n - len(job.unfilled(completion))) - len(job.data), "gap")
    what = f"{gaps} filled" if job.table.is_wide else "the listed entries, with predictions"
    if arguments.draws:
        what = f"{counted(arguments.draws, 'draw')} of {gaps}"
    for path, content in (
        (arguments.output, what),
        (arguments.std, "standard deviations"),
        (arguments.outliers, counted(_count_outliers(completion), "outlier")),
    ):
        if path:
            yield f"{'standard output' if path == '-' else path} ({content})"
    yield from filter(None, (arguments.model, arguments.plot))


def _next_steps(arguments: Namespace, table: Table) -> list[str]:
    if table.is_wide:
        return [] if arguments.output or arguments.model else ["add -o FILE to write the table"]
    model = shlex.quote(arguments.model or "model.npz")
    # `top` reads one file, and a cluster's table may be many.
    exclude = "" if arguments.scheduler else f" --exclude {shlex.quote(arguments.table)}"
    return [
        *([] if arguments.model else [f"add --model {model} to save the model, and then run"]),
        f"{PROGRAM} predict {model} PAIRS   (a table of rows and columns)",
        f"{PROGRAM} top {model} ROW{exclude}   (or --all for ROW)",
    ]
