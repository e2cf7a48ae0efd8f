"""The public names and signatures are the pinned ones, and each is documented.

What is pinned is supported for good, so lines of the pin may be added to, but not taken away.
`python tests/contract/test_public_api.py` prints the present interface in the pin's form.
"""

import argparse
import dataclasses
import enum
import inspect
import re
from pathlib import Path

import pytest
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import OptimizerResult

import pymanopt_mc as mc
from pymanopt_mc.cli.arguments import make_parser
from pymanopt_mc.methods.complete import METHODS, recipe

ROOT = Path(__file__).parents[2]
PIN = ROOT / "tests" / "fixtures" / "public_api.txt"
MODULES = [mc, mc.autograd, mc.diagnostics, mc.distributed, mc.plots, mc.sklearn, mc.synthetic]
# Users are given these, but do not construct them.
RETURNED = (mc.Completion, mc.synthetic.Instance, mc.StopReason)


def signature(function):
    given = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return str(inspect.Signature(bare)).replace("<class 'float'>", "float")


def members(instance):
    """The attributes of an object, and what its classes in this package define."""
    own = [c for c in type(instance).__mro__ if c.__module__.startswith("pymanopt_mc")]
    # scikit-learn adds methods of its own to a subclass.
    names = {
        name
        for c in own
        for name, value in vars(c).items()
        if not (inspect.isfunction(value) and value.__module__.startswith("sklearn"))
    }
    if isinstance(instance, enum.Enum):
        yield from (f"    {member.name} = {member.value!r}" for member in type(instance))
        names -= set(type(instance).__members__)
    else:
        names |= set(getattr(instance, "__dict__", ()))
    if dataclasses.is_dataclass(instance):
        names |= {field.name for field in dataclasses.fields(instance)}
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(instance, name)
        is_method = inspect.ismethod(value) and name not in vars(instance)
        yield f"    {name}{signature(value) if is_method else ''}"


def specimens():
    """An object of each public class, and those of unnamed classes that users are given."""
    instance = mc.synthetic.low_rank(12, 10, 1, oversampling=5)
    data, manifold, seen = instance.observations, mc.FixedRankThreeFactor(12, 10, 1), []
    problem = mc.CompletionProblem(manifold, data)
    optimizer = mc.ExactLineSearchCG(callback=seen.append)
    result = optimizer.run(problem, initial_point=problem.initial_point())
    completion = problem.completion(result.point)
    named = [
        *(instance, data, manifold, problem, optimizer, completion, result.stop_reason),
        mc.ColumnSpace(12, 1),
        mc.FixedRankSubmanifold(12, 10, 1),
        mc.FixedRankTwoFactor(12, 10, 1),
        mc.ScaledBiGrassmann(12, 10, 1),
        mc.ExactLineSearcher(problem),
        mc.Tangent(),
        mc.Measurements((1, 1), [1], lambda L, R: (L @ R.T)[0], lambda y: y[None]),
        mc.sklearn.LowRankImputer(1, "a-r3mc").fit(completion.to_dense()),
    ]
    unnamed = {
        "make_objective returns": mc.make_objective(manifold, data),
        "ExactLineSearchCG.run returns": result,
        "a callback receives": seen[0],
    }
    return {type(specimen): specimen for specimen in named}, unnamed


def python_interface():
    named, unnamed = specimens()
    for module in MODULES:
        yield f"# {module.__name__}"
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Warning):
                yield f"{name}: {value.__base__.__name__}"
                continue
            yield name if value in RETURNED else name + signature(value)
            if inspect.isclass(value):
                yield from members(named[value])
    for source, specimen in unnamed.items():
        yield f"# What {source}"
        yield from members(specimen)


def method_options():
    yield "# The options of each method"
    for name in METHODS:
        # The refusal of an unknown option lists the valid ones, the recipe's and the shared.
        with pytest.raises(ValueError, match="its options are") as refusal:
            mc.complete([[1.0]], 1, method=name, unknown=None)
        options = re.search(r"its options are (.*?)\.", str(refusal.value))[1].split(", ")
        options, own = (
            [o for o in options if o != "none"],
            inspect.signature(recipe(name)).parameters,
        )
        listed = ", ".join(f"{o}={own[o].default!r}" if o in own else o for o in options)
        yield f"{name}: {listed}".strip()


def command_line(parser):
    yield f"# {parser.prog}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from command_line(command)
        elif action.dest != "help":
            yield " ".join(action.option_strings) or action.metavar


def interface():
    return [*python_interface(), *method_options(), *command_line(make_parser())]


def test_interface_is_the_pinned_one():
    assert interface() == PIN.read_text().splitlines()


def words(text):
    return set(re.findall(r"[A-Za-z][\w-]*", text or ""))


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_reference_lists_every_name():
    names = {re.match(r" *([a-zA-Z]\w*)|", line)[1] for line in python_interface()}
    # Pymanopt's fields of a result, the imputer's parameters and StopReason's members are left out.
    others = {field.name for field in dataclasses.fields(OptimizerResult)}
    others |= set(mc.sklearn.LowRankImputer().get_params())
    code = " ".join(re.findall(r"`([^`]+)`", page("reference.md")))
    assert names - words(code) - others - words(mc.StopReason.__doc__) == {None}


def test_docstrings_explain_every_argument():
    callables = [getattr(module, name) for module in MODULES for name in module.__all__]
    for specimen in specimens()[0].values():
        # Pymanopt explains the arguments of a manifold's methods.
        if not isinstance(specimen, Manifold):
            found = [re.match(r" *(\w+)\(", line) for line in members(specimen)]
            callables += [getattr(type(specimen), match[1]) for match in found if match]
    for each in callables:
        assert each.__doc__, each
        if callable(each) and each not in (*RETURNED, mc.ConvergenceWarning, mc.DataWarning):
            explained = re.findall(r"^ +\**(\w+): ", each.__doc__, re.MULTILINE)
            assert set(inspect.signature(each).parameters) <= {"self", *explained}, each


def test_every_option_of_a_method_is_explained():
    for name in METHODS:
        parameters = inspect.signature(recipe(name)).parameters.values()
        text = mc.complete.__doc__ if name == "auto" else page("geometries.md")
        assert {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} <= words(text), name


if __name__ == "__main__":
    print("\n".join(interface()))
