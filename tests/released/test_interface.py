"""Programs written against a release keep working.

interface.json lists the public callables and the flags of releases 0057288 and 147278e. A release
adds to that file, and nothing is ever taken out.
"""

import argparse
import inspect
import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import gpucs
from gpucs.cli.arguments import parser

RECORD = json.loads(Path(__file__).with_name("interface.json").read_text())


def parameters(thing):
    """Each parameter's kind and the text of its default, in order."""
    return {
        name: [p.kind.name, None if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(thing).parameters.items()
    }


def flags():
    """For each command, every flag with its choices and the text of its default."""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            flag: [list(action.choices or ()), repr(action.default)]
            for action in sub._actions
            for flag in action.option_strings
        }
        for command, sub in commands.choices.items()
    }


@pytest.mark.parametrize("name", RECORD["attributes"])
def test_an_attribute_is_still_there(name):
    pkgutil.resolve_name(name)


@pytest.mark.parametrize("name", RECORD["callables"])
def test_a_callable_takes_what_it_took(name):
    old, new = RECORD["callables"][name], parameters(pkgutil.resolve_name(name))
    for key, (kind, default) in old.items():  # what had to be given may gain a default
        assert new[key][0] == kind and default in (None, new[key][1]), key
    by_position = [key for key, (kind, _) in old.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(new)[: len(by_position)] == by_position
    assert all(default is not None for key, (_, default) in new.items() if key not in old)


@pytest.mark.parametrize("command", RECORD["flags"])
def test_a_command_keeps_its_flags(command):
    now = flags()[command]
    for flag, (choices, default) in RECORD["flags"][command].items():
        assert set(choices) <= set(now[flag][0]) and default == now[flag][1], flag


@pytest.mark.parametrize(
    "call, method", [(call, name) for call, names in RECORD["methods"].items() for name in names]
)
def test_a_method_answers_to_its_name(call, method, rng):
    A = rng.standard_normal((12, 16))
    b = A[:, 3] - A[:, 7]
    options = {"method": method, "tol": 1e-3, "max_time": 60, "dtype": float, "progress": False}
    if call == "minimize":
        result = gpucs.minimize(lambda x: x @ x, b, jac=lambda x: 2 * x, **options)
    elif call == "augmented":
        result = gpucs.augmented(A, b, **options)
    else:
        result = getattr(gpucs, call)(A, b, 0.5, x0=np.ones(16), **options)
    assert result.converged and result.method == method
    assert result.summary().keys() >= set(RECORD["summary"])
    assert result.history[-1]._fields[:5] == tuple(RECORD["history"])
