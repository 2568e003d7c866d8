"""The rules of the layout, which docs/architecture.md explains."""

import ast
import graphlib
from pathlib import Path

import pytest

import aosim
from aosim.scenario.cases import CHOICES

PACKAGE = Path(aosim.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}
# A module may import only those before it.
LAYERS = """errors old_names support backends analysis sensitivity atmosphere loop optics extend
    control readers scenario results report system model campaign training env __init__ cli
    __main__""".split()


def imported(module, tree):
    """Our modules that a module imports, in any form and anywhere in it."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            names += [".".join(filter(None, [*base, node.module, x.name])) for x in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            ("import_module", "__import__")
        ):
            names += [x.value for x in node.args[:1] if isinstance(x, ast.Constant)]
    for parts in (name.split(".") for name in names):
        prefixes = [".".join(parts[:end]) for end in range(len(parts), 0, -1)]
        yield from [y for x in prefixes for y in (x, f"{x}.__init__") if y in MODULES][:1]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import os, aosim.env as e", {"env"}),
        ("from aosim import errors, env, simulate", {"errors", "env", "__init__"}),
        ("def f():\n from aosim.scenario import kinds", {"scenario.kinds.__init__"}),
        (
            "from ..system.build import System\nfrom . import pupil",
            {"system.build", "optics.pupil"},
        ),
        ("importlib.import_module('aosim.cli.main')", {"cli.main"}),
    ],
)
def test_every_form_of_import_is_seen(source, expected):
    assert set(imported("aosim.optics.masks", ast.parse(source))) == {
        f"aosim.{x}" for x in expected
    }


def test_imports_point_one_way_and_make_no_circle():
    graph = {name: set(imported(name, tree)) - {name} for name, tree in MODULES.items()}
    for name, used in graph.items():
        own = LAYERS.index(name.split(".")[1])
        assert [x for x in used if LAYERS.index(x.split(".")[1]) > own] == [], name
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle


def test_only_the_records_compare_the_names_of_kinds():
    names = {name for records in CHOICES.values() for name in records}
    found = []
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.MatchValue) and ".kinds." not in module:
                words = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
                if words & names:
                    found.append(f"{module}: {ast.unparse(node)}")
    assert found == []


def test_the_keys_of_every_record_are_keys_of_its_section():
    for choice, records in CHOICES.items():
        section = type(getattr(aosim.load("small"), choice.partition(".")[0]))
        assert {key for kind in records.values() for key in kind.keys} <= set(section.model_fields)


def test_every_public_name_exists():
    assert all(getattr(aosim, name).__doc__ for name in aosim.__all__)


def test_the_source_takes_one_step_a_line():
    """No assignment inside an expression, and no line that assigns several unrelated things."""
    found = []
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            is_several = (
                isinstance(node, ast.Assign)
                and isinstance(node.targets[0], ast.Tuple)
                and isinstance(node.value, ast.Tuple)
            )
            if is_several or isinstance(node, ast.NamedExpr):
                found.append(f"{module}: {ast.unparse(node)}")
    assert found == []
