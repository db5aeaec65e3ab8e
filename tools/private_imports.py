"""A contract for import-linter: what begins with an underscore stays inside its package."""

import ast
import re
from pathlib import Path

from importlinter import Contract, ContractCheck, output


def imports_of(module):
    """The line and the full name of all that a module imports."""
    path = Path(*module.split("."))
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = file.parts[: -node.level] if node.level else ()
            home = ".".join([*start, *filter(None, [node.module])])
            yield from ((node.lineno, f"{home}.{alias.name}") for alias in node.names)


class PrivateImports(Contract):
    """A private module is for the package that holds it, and a private name for its module."""

    def check(self, graph, verbose):
        faults = [
            f"{module}:{line} imports {name}"
            for module in sorted(graph.modules)
            for line, name in imports_of(module)
            if (owner := re.match(r"(.*\.)_(?!_)", name)) and not f"{module}.".startswith(owner[1])
        ]
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault, bold=False)
