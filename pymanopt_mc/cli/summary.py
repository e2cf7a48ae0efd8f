"""What `complete` prints."""

import json
import shlex
from argparse import Namespace
from collections.abc import Mapping

from pymanopt_mc.cli.arguments import PROGRAM
from pymanopt_mc.errors import counted
from pymanopt_mc.io.table import Table
from pymanopt_mc.model.completion import Completion


def as_json(
    arguments: Namespace, table: Table, completion: Completion, scores: Mapping[str, float]
) -> str:
    """The summary for programs."""
    return json.dumps(
        {
            "shape": list(completion.shape),
            "observed": len(table.observations),
            "layout": "wide" if table.is_wide else "long",
            "read_as": "; ".join(table.notes),
            "method": completion.method,
            "rank": int(completion.rank),
            "offsets": bool(completion.offsets),
            "standardized": bool(completion.standardized),
            "converged": bool(completion.converged),
            "stop_reason": str(completion.stop_reason),
            "iterations": int(completion.iterations),
            "train_rmse": completion.rmse(table.observations),
            **scores,
        }
    )


def as_text(
    arguments: Namespace, table: Table, completion: Completion, scores: Mapping[str, float]
) -> str:
    """The summary for people."""
    m, n = completion.shape
    observed = len(table.observations)
    model = [completion.method, f"rank {completion.rank}"]
    model += ["offsets"] * completion.offsets + ["standardized columns"] * completion.standardized
    ending = "converged" if completion.converged else "not converged"
    ending += f" after {completion.iterations:,} iteration{'s' * (completion.iterations != 1)}"
    lines = [
        ("Read", "; ".join(table.notes)),
        ("Matrix", f"{m:,} x {n:,}, {observed:,} observed ({100 * observed / (m * n):.3g}%)"),
        ("Model", f"{', '.join(model)}; {ending}"),
        ("Train RMSE", f"{completion.rmse(table.observations):.4g}"),
    ]
    if scores:
        held_out = (
            f"{scores['holdout_rmse']:.4g} on {scores['holdout_cells']:,} hidden cells "
            f"(column means: {scores['baseline_rmse']:.4g})"
        )
        lines.append(("Held-out RMSE", held_out))
    if arguments.output:
        filled = f"{counted(m * n - observed, 'gap')} filled"
        what = filled if table.is_wide else "the listed entries, with predictions"
        name = "standard output" if arguments.output == "-" else arguments.output
        lines.append(("Wrote", f"{name} ({what})"))
    lines += [("Wrote", path) for path in (arguments.model, arguments.plot) if path]
    lines += [("Next", step) for step in _next_steps(arguments, table)]
    return "\n".join(f"{key:<15}{value}" for key, value in lines)


def _next_steps(arguments: Namespace, table: Table) -> list[str]:
    if table.is_wide:
        return [] if arguments.output or arguments.model else ["add -o FILE to write the table"]
    model = shlex.quote(arguments.model or "model.npz")
    # `top` reads one file, and a cluster's table may be many.
    exclude = "" if arguments.scheduler else f" --exclude {shlex.quote(arguments.table)}"
    return [
        *([] if arguments.model else [f"add --model {model} to save the model, and then run"]),
        f"{PROGRAM} predict {model} PAIRS   (a table of rows and columns)",
        f"{PROGRAM} top {model} ROW{exclude}",
    ]
