"""Every example in a docstring runs, and prints what it shows."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import jaxrare

PACKAGE = Path(jaxrare.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("name", MODULES)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > 0
    assert failed == 0


def public_callables():
    """Each public function and class, and each method where it is documented."""
    rooms = ["", ".hypoexponential", ".markov", ".markov.prism", ".network", ".plot"]
    modules = [importlib.import_module(f"jaxrare{x}") for x in [*rooms, ".structural", ".union"]]
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    found = set(filter(callable, exported))
    for kind in {base for x in filter(inspect.isclass, found) for base in x.__mro__}:
        members = (getattr(x, "__func__", x) for name, x in vars(kind).items() if name[0] != "_")
        if kind.__module__.startswith("jaxrare"):
            found |= {x for x in members if inspect.isfunction(x) and x.__doc__}
    return found


def test_public_docstrings_explain_arguments_and_results_and_have_an_example():
    lacking = []
    for thing in public_callables():
        is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
        signature = inspect.Signature() if is_error else inspect.signature(thing)
        takes = any(name not in ("self", "cls") and name[0] != "_" for name in signature.parameters)
        gives = not inspect.isclass(thing) and signature.return_annotation is not None
        wanted = [">>> ", *["(Parameters|Attributes)\n"] * takes, *["Returns\n"] * gives]
        lacking += [(thing.__qualname__, x) for x in wanted if not re.search(x, thing.__doc__)]
    assert not lacking
