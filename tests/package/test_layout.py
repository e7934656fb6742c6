"""The package keeps its shape."""

import ast
from pathlib import Path

import pytest

import torchpds

ROOT = Path(torchpds.__file__).parent
# A part imports only those before it.
ORDER = [
    "_support", "kernels", "linear", "prox", "fields", "schemes", "core", "preconditioning",
    "solving", "layer", "verification", "denoisers", "noise", "storage", "reconstruction",
    "distributed", "watching", "_compat", "pictures", "training", "cgh", "cli",
]  # fmt: skip
TUPLE_METHODS = {"_replace", "_fields", "_asdict", "_make"}
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or not path.stem.startswith("__")
}


def private(name):
    return name.startswith("_") and not name.endswith("__") and name not in TUPLE_METHODS


@pytest.mark.parametrize("part", ORDER)
def test_imports_point_one_way_and_name_nothing_private(part):
    for parts, tree in MODULES.items():
        assert parts[0] in ORDER
        for node in ast.walk(tree) if parts[0] == part else ():
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [alias.name for alias in node.names if alias.name != "__version__"]
                assert not any(map(private, names)), parts
                if node.level == len(parts):
                    targets = [node.module.split(".")[0]] if node.module else names
                    assert set(targets) <= set(ORDER[: ORDER.index(part)]), parts


def test_no_module_reads_anothers_private_attribute():
    reads = [
        (parts, ast.unparse(node))
        for parts, tree in MODULES.items()
        if parts != ("_support", "torch_internals")
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and private(node.attr)
        if ast.unparse(node.value) not in ("self", "super()")
    ]
    assert not reads
