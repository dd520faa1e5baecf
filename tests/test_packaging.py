"""What the package imports is declared."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_imported_package_is_a_dependency_or_in_a_users_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (
        items
        for name, items in project["optional-dependencies"].items()
        if name not in ("test", "lint", "docs", "benchmark")
    )
    declared = {re.match(r"[\w-]+", item)[0] for items in (project["dependencies"], *extras) for item in items}
    imported = set()
    for path in (ROOT / "symfd_dask").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                imported |= {name.partition(".")[0] for name in names}
    owners, foreign = packages_distributions(), imported - {*sys.stdlib_module_names, "symfd_dask"}
    foreign -= declared  # the viewer's need not be installed
    assert len(imported) > 30 and "PIL" in foreign
    assert {name for name in foreign if not declared & {owner.lower() for owner in owners[name]}} == set()
