"""The docstrings that users meet first: an editor shows them, they are whole, and they run."""

import ast
import doctest
import inspect
import re
import textwrap

import pytest

import lightning_mirror
from lightning_mirror import GroupGaussianMirror, MirrorDataModule, select_features
from lightning_mirror import pytorch_lightning as twins

CLASS_NAMES = ("MirrorDataModule", "MirrorSelector", "SequenceModel")
CLASSES = [getattr(lightning_mirror, name) for name in CLASS_NAMES]
DOCUMENTED = [
    *CLASSES,
    MirrorDataModule.wrap,
    MirrorDataModule.from_series,
    select_features,
    GroupGaussianMirror,
]
each_documented = pytest.mark.parametrize("public", DOCUMENTED, ids=lambda one: one.__name__)


def literal_docstring(public):
    """An editor reads the source, so it sees no docstring that is assigned or inherited."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(public))).body[0]) or ""


def explained_arguments(docstring):
    """The names that head an entry under "Args:". One entry may explain several."""
    section = re.search(r"^Args:\n((?: .*\n|\n)*)", docstring + "\n", re.MULTILINE)
    heads = re.findall(r"^ {4}([\w*][\w*, ]*):\s+\S", section[1] if section else "", re.MULTILINE)
    return {name for head in heads for name in re.findall(r"\w+", head)}


@each_documented
def test_every_argument_is_explained_and_no_other(public):
    parameters = inspect.signature(
        public.__init__ if inspect.isclass(public) else public
    ).parameters
    arguments, explained = (
        set(parameters) - {"self"},
        explained_arguments(literal_docstring(public)),
    )
    assert arguments - explained == set()
    if not any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        assert explained - arguments == set()


@each_documented
def test_the_examples_run(public):
    example = doctest.DocTestParser().get_doctest(
        literal_docstring(public), {}, public.__name__, inspect.getsourcefile(public), 0
    )
    assert not any(step.options.get(doctest.SKIP) for step in example.examples)
    if public in CLASSES:
        assert any(public.__name__ in step.source for step in example.examples)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    assert runner.run(example, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize("name", CLASS_NAMES)
def test_a_twin_points_to_the_class_whose_arguments_it_shares(name):
    twin, original = getattr(twins, name), getattr(lightning_mirror, name)
    assert name in literal_docstring(twin)
    assert inspect.signature(twin.__init__) == inspect.signature(original.__init__)
