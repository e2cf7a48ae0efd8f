"""Repeating a fit over instances, and showing how it went."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import pymanopt_mc as mc


class Trial(NamedTuple):
    residuals: np.ndarray
    converged: bool
    error: float
    betas: np.ndarray | None = None


def seeds(options):
    return range(options.seeds)


def size(options, papers, reduced):
    """The paper's size or limit under --full, and otherwise a smaller one."""
    return papers if options.full else reduced


def lmafit(**options):
    """Our stand-in for LMaFit, whose adaptive step the ScGrass paper's Algorithm 1 lacks."""
    return "subspace-iteration", {"faithful": False, **options}


def fit(data, rank, method, **options):
    """The printed algorithm, unless the options say otherwise."""
    return mc.complete(data, rank, method=method, progress=False, **{"faithful": True} | options)


def svd_start(data, rank):
    return fit(data, rank, "subspace-iteration", max_iterations=0)


def until_change(measure, least):
    """A callback that ends a run once a step changes a function of the residual by less."""
    values = [np.inf]

    def callback(step):
        if step.step_size:
            values.append(measure(step.residual))
        return len(values) > 1 and bool(abs(values[-2] - values[-1]) < least)

    return callback


def errors_on(model, test):
    return model.predict(test.rows, test.columns) - test.values


def by_position(entries):
    return mc.Observations(entries.rows, entries.columns, entries.values, entries.shape)


def trials(instances, method, **options):
    """Fit each instance at its true rank."""
    results = []
    for seed, instance in enumerate(instances):
        rank = instance.factors[0].shape[1]
        done = fit(instance.observations, rank, method, random_state=seed, **options)
        residuals, betas = done.history["residual"], done.history.get("beta")
        results.append(Trial(residuals, done.converged, instance.error(done), betas))
    return results


def iterations(results):
    short = sum(not result.converged for result in results)
    return mean(
        [len(result.residuals) - 1 for result in results], ".0f"
    ) + f" ({short} short)" * bool(short)


def mean(numbers, style):
    """The mean, with its standard error."""
    error = np.std(numbers, ddof=1) / np.sqrt(len(numbers)) if len(numbers) > 1 else 0
    return format(np.mean(numbers), style) + f" ± {error:{style}}" * bool(error)


def span(numbers, style=".0e"):
    least, greatest = (format(pick(numbers), style) for pick in (min, max))
    return least if least == greatest else f"{least} to {greatest}"


def errors(results):
    return span([result.error for result in results])


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def panels(count):
    columns = min(count, 3 if count != 4 else 2)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def convergence_plot(cases):
    """A panel for each case, from {case: {label: trials}}, with a curve for each trial."""
    figure, all_axes = panels(len(cases))
    for axes, (title, methods) in zip(all_axes, cases.items(), strict=True):
        for colour, (label, results) in enumerate(methods.items()):
            lines = [axes.semilogy(r.residuals, f"C{colour}", linewidth=1)[0] for r in results]
            lines[0].set_label(label)
        axes.set(title=title, xlabel="iteration", ylabel="relative residual")
        axes.legend(fontsize="small")
    return figure


def compare(cases, methods, **shared):
    """Print and plot every method, {label: (name, options)}, on every (title, instances)."""
    header("case", "method", "iterations", "residual", "error")
    curves = {}
    for title, instances in cases:
        for label, (method, options) in methods.items():
            results = trials(instances, method, **shared | options)
            residuals = span([result.residuals[-1] for result in results])
            row(title, label, iterations(results), residuals, errors(results))
            curves.setdefault(title, {})[label] = results
    return convergence_plot(curves)
