"""Every public name is documented in full, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import re

import pytest

import ctlearn as ct
from ctlearn.methods.common import registry
from tests.commands import ROOT

PUBLIC = {
    **{f"ctlearn.{name}": getattr(ct, name) for name in ct.__all__},
    **{f"ctlearn.training.{name}": getattr(ct.training, name) for name in ct.training.__all__},
    **{f"ctlearn.methods.{name}": getattr(ct.methods, name) for name in ct.methods.__all__},
    **{
        name: cls
        for name in registry.names()
        if (cls := registry.find(name)).__module__.startswith("ctlearn.")
    },
}


def examples():
    for path in sorted((ROOT / "ctlearn").rglob("*.py")):
        if ">>> " in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
            found = doctest.DocTestFinder().find(importlib.import_module(name))
            yield from (test for test in found if test.examples)


def arguments(thing):
    """Return the names of the arguments that ctlearn defines, and not those that are torch's."""
    function = thing.__init__ if isinstance(thing, type) and not issubclass(thing, tuple) else thing
    if not inspect.unwrap(function).__module__.startswith("ctlearn"):
        return []
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_summary_all_of_its_arguments_and_an_example(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    assert re.match(r"[A-Z].*\.\n\n", text), "Begin with a whole sentence, on a line of its own."
    section = re.split(r"\n(?:Args|Attributes):\n", text)[-1].partition("\n\n")[0]
    assert sorted(re.findall(r"^    (\w+): ", section, re.MULTILINE)) == sorted(arguments(PUBLIC[name]))
    assert any(example.want for example in doctest.DocTestParser().get_examples(text)), "Add an example."


@pytest.mark.filterwarnings("error::UserWarning", "ignore:::pytorch_lightning")  # none of our own warnings
@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_an_example_prints_what_its_docstring_says(example, in_tmp_path, registries):
    report = []
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        example, out=report.append
    )
    assert not result.failed, "".join(report)
