"""Every public name describes its parameters, and its example runs."""

import doctest
import inspect
import re

import pytest

import gpucs

MODULES = [gpucs, *filter(inspect.ismodule, (getattr(gpucs, name) for name in gpucs.__all__))]
PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in MODULES
    for name in module.__all__
    if callable(thing := getattr(module, name)) and not name.endswith(("Error", "Warning"))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_has_an_entry(name):
    entries = re.findall(r"^([\w*, ]+)(?: : .+)?\n {4}\S", inspect.getdoc(PUBLIC[name]), re.M)
    listed = {word.strip("* ") for entry in entries for word in entry.split(",")}
    assert set(inspect.signature(PUBLIC[name]).parameters) <= listed | {"options"}


@pytest.mark.parametrize("name", [name for name in PUBLIC if not re.search("methods|Result", name)])
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(PUBLIC[name])


def test_the_example_for_pytorch_runs():
    pytest.importorskip("torch")
    run_example(gpucs.operators.Operator.to_torch)


def run_example(thing):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, thing.__name__, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_call_lists_the_common_options(name):
    takes_them = "options" in inspect.signature(PUBLIC[name]).parameters
    homes = "gpucs.api.", "gpucs.stacks.volume"
    is_solver = takes_them and PUBLIC[name].__module__.startswith(homes)
    assert ("max_time : float" in inspect.getdoc(PUBLIC[name])) == is_solver
