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
    assert len(list(TopologicalSorter(graph := imports()).static_order())) == len(graph)


def test_each_folder_imports_only_from_those_above_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    order = [*re.findall(r"^\| `(\w+)/`", page, re.MULTILINE), "nn", "plots", "__init__"]
    for name, others in imports().items():
        places = [order.index(module.split(".")[1]) for module in (name, *others)]
        assert places[0] == max(places), name
