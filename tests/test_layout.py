"""No import runs back up the folders that docs/architecture.md lists, and none in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import ROOT

PACKAGE = ROOT / "torch_robust_newton"


def imports():
    """For each module, the package's modules that it imports."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                named = {home, f"{home}.__init__", *(f"{home}.{part.name}" for part in node.names)}
                found[name] |= named & paths.keys() - {name}
    return found


def test_no_module_imports_itself_by_way_of_others():
    graph = imports()
    # With no imports found, there would be no cycle either.
    assert "torch_robust_newton._fit.solver" in graph["torch_robust_newton._optimizers.run"]
    order = list(TopologicalSorter(graph).static_order())
    assert all(order.index(other) < order.index(name) for name in graph for other in graph[name])


def test_only_the_optimizers_know_of_closures():
    for name, others in imports().items():
        if any(other.split(".")[1] == "_closure" for other in others):
            assert name.split(".")[1] in ("_closure", "_optimizers"), name


def test_each_folder_imports_only_from_those_above_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    order = [*re.findall(r"^\| `(\w+)/`", page, re.MULTILINE), "nn", "plots", "__init__"]
    for name, others in imports().items():
        places = [order.index(module.split(".")[1]) for module in (name, *others)]
        assert places[0] == max(places), name
