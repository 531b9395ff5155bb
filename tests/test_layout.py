"""No files import each other in a circle, not even for types, or late within a function."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import distmem

PACKAGE = Path(distmem.__file__).parent


def imported_files(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("distmem."):
            module = PACKAGE.joinpath(*node.module.split(".")[1:])
            for name in node.names:
                candidates = [module / f"{name.name}.py", module.with_suffix(".py"), module / "__init__.py"]
                yield next(file for file in candidates if file.exists())


def test_imports_form_no_circle():
    imports = {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}
    assert PACKAGE / "forms/form.py" in imports[PACKAGE / "forms/whole.py"]
    TopologicalSorter(imports).prepare()  # raises an error that lists the circle
