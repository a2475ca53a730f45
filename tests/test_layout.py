"""Each folder imports only from those before it. Read from the source, so lazy imports count."""

import ast
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import lightning_mirror

PACKAGE = lightning_mirror.__name__
FOLDERS = (
    *("core", "selection", "report", "tables", "data", "lags", "linear", "mirrors", "batches"),
    *("scan", "attribution", "gate", "frozen", "engine", "models", "plugin", "integrations"),
)
APART = {"scan", "attribution", "gate"}
# These need torch, so the folders before mirrors/ may not import them.
TORCH_CORE = {f"{PACKAGE}.core.ranks", f"{PACKAGE}.core.randomness"}
FRONTS = ("select", "calibrate", "simulate", "pytorch_lightning")
LAYERS = [*((folder,) for folder in FOLDERS), FRONTS, ("cli",), ("__init__", "__main__")]
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
# The first folder that may import each library.
FIRST_USERS = {
    **dict.fromkeys(("torch", "torchmetrics", "captum"), "mirrors"),
    **dict.fromkeys(("lightning", "pytorch_lightning", "lightning_fabric"), "models"),
}


@dataclass(frozen=True)
class Import:
    source: str
    target: str
    line: int
    is_in_function: bool
    is_by_string: bool

    def __str__(self):
        return f"{self.source}, line {self.line}, imports {self.target}"

    @property
    def library(self):
        return self.target.partition(".")[0]

    @property
    def step(self):
        return (part_of(self.source), part_of(self.target)) if self.library == PACKAGE else None

    @property
    def is_door_to_report(self):
        return self.step == ("selection", "report") and self.is_in_function

    @property
    def is_door_to_integrations(self):
        return self.step == ("plugin", "integrations") and self.is_in_function and self.is_by_string


def part_of(module):
    return [*module.split("."), "__init__"][1]


def read_sources():
    root = Path(lightning_mirror.__file__).parent
    return {
        ".".join((PACKAGE, *file.relative_to(root).with_suffix("").parts)): file.read_text("utf-8")
        for file in sorted(root.rglob("*.py"))
    }


def nodes(tree, is_in_function=False):
    for node in ast.iter_child_nodes(tree):
        yield node, is_in_function
        is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
        yield from nodes(node, is_in_function or is_function)


def targets(node, folder, modules):
    """The modules that one statement, or one call with a literal name, imports."""
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        base = resolve_name("." * node.level + (node.module or ""), folder)
        names = [f"{base}.{alias.name}" for alias in node.names if alias.name != "__version__"]
        return {name if name in modules else base for name in names}
    if isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
        is_import = ast.unparse(node.func).endswith(("import_module", "__import__"))
        return {resolve_name(node.args[0].value, folder)} if is_import else set()
    return set()


def imports_in(sources):
    modules = {file.removesuffix(".__init__") for file in sources}
    return [
        Import(file.removesuffix(".__init__"), target, node.lineno, lazy, type(node) is ast.Call)
        for file, text in sources.items()
        for node, lazy in nodes(ast.parse(text))
        for target in targets(node, file.rpartition(".")[0], modules)
    ]


def against_the_order(imports):
    upward = [one for one in imports if one.step and RANKS[one.step[1]] > RANKS[one.step[0]]]
    doors = [one for one in upward if one.is_door_to_report]
    return [str(one) for one in upward if one not in doors[:1] and not one.is_door_to_integrations]


def too_early(imports):
    def first_user(one):
        return FIRST_USERS.get("torch" if one.target in TORCH_CORE else one.library, "core")

    others = [one for one in imports if one.source not in TORCH_CORE]
    return [str(one) for one in others if RANKS[part_of(one.source)] < RANKS[first_user(one)]]


def between_those_apart(imports):
    return [str(one) for one in imports if one.step and len(APART & set(one.step)) == 2]


def circle(imports):
    graph = TopologicalSorter()
    for one in imports:
        if one.step and not (one.is_door_to_report or one.is_door_to_integrations):
            graph.add(one.source, one.target)
    try:
        graph.prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.fixture(scope="module")
def imports():
    return imports_in(read_sources())


def test_every_folder_and_file_has_a_place_in_the_order():
    assert {part_of(file) for file in read_sources()} - set(RANKS) == set()


def test_a_folder_imports_only_from_those_before_it(imports):
    assert against_the_order(imports) == []


def test_torch_and_lightning_stay_out_of_the_early_folders(imports):
    assert too_early(imports) == []


def test_the_scan_the_attribution_and_the_gate_do_not_know_each_other(imports):
    assert between_those_apart(imports) == []


def test_no_module_imports_the_tools_of_tests(imports):
    assert [str(one) for one in imports if one.library in ("unittest", "pytest")] == []


def test_no_modules_import_each_other_in_a_circle(imports):
    assert circle(imports) == []


@pytest.mark.parametrize(
    ("check", "file", "text", "is_allowed"),
    [
        (against_the_order, "data.a", "from ..core import b", True),
        (against_the_order, "data.a", "from .. import __version__", True),
        (against_the_order, "data.a", "from .. import Selection", False),
        (against_the_order, "data.a", "from .. import engine", False),
        (against_the_order, "data.__init__", "import lightning_mirror.engine.b", False),
        (against_the_order, "data.a", "if TYPE_CHECKING:\n from ..engine.b import B", False),
        (against_the_order, "data.a", "def f():\n from ..engine.b import B", False),
        (against_the_order, "data.a", "def f():\n import_module('..engine.b', __package__)", False),
        (against_the_order, "selection.a", "def f():\n from ..report import b", True),
        (against_the_order, "selection.a", "from ..report import b", False),
        (against_the_order, "selection.a", 2 * "def f():\n from ..report import b\n", False),
        (against_the_order, "plugin.a", "def f():\n import_module('..integrations.b')", True),
        (against_the_order, "plugin.a", "def f():\n from ..integrations import b", False),
        (too_early, "linear.a", "def f():\n from torch import nn", False),
        (too_early, "linear.a", "from ..core.ranks import Ranks", False),
        (between_those_apart, "gate.a", "from ..scan import scan", False),
        (too_early, "engine.a", "import torch", True),
        (too_early, "engine.a", "if TYPE_CHECKING:\n import lightning.pytorch", False),
        (circle, "engine.a", "from .c import C", True),
        (circle, "engine.a", "def f():\n from . import b", False),
    ],
)
def test_the_checks_see_each_kind_of_import(check, file, text, is_allowed):
    sources = {"engine.__init__": "", "engine.b": "from .a import A", file: text}
    faults = check(imports_in({f"{PACKAGE}.{name}": code for name, code in sources.items()}))
    assert (not faults) == is_allowed
