"""A folder imports only from those before it, and no files import each other in a circle."""

import ast
import collections
import graphlib
import importlib.util
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = """version errors machine kernels solver threads geometry prepare penalties selections options flags
projectors linear files results model priors recon cone correct survey inputs run job api plugins cli"""
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.glob("dgm_tomo/**/*.py")
    if not path.name.startswith("__")
}


def imports_of(module):
    """Also those inside functions."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), module.rpartition(".")[0]
            )
            yield from MODULES.keys() & {base, *(f"{base}.{alias.name}" for alias in node.names)}


def test_imports_run_one_way():
    graph = {module: set(imports_of(module)) for module in MODULES}
    assert "dgm_tomo.recon.block" in graph["dgm_tomo.run.execution"]
    layer = {module: LAYERS.split().index(module.split(".")[1]) for module in MODULES}
    assert [(a, b) for a in graph for b in graph[a] if layer[b] > layer[a]] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle, and names it


def test_no_folder_is_crowded():
    folders = collections.Counter(path.parent.name for path in MODULES.values())
    assert {name: count for name, count in folders.items() if count > 15} == {}


def test_nothing_tests_a_geometrys_type():
    beams = {"ParallelBeam", "FanBeam", "ConeBeam", "VectorBeam"}
    tests = [
        f"{module}:{node.lineno}"
        for module, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if ast.unparse(getattr(node, "func", ast.Pass())) == "isinstance" or isinstance(node, ast.Compare)
        if beams & {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
    ]
    assert tests == []
