import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_run_one_way_through_the_documented_layers():
    rows = re.findall(
        r"^\| [A-Z][^|]*\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    layers = {name: -k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "darts_cnc").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own != "__init__" else ():
            if isinstance(node, ast.ImportFrom):
                package, *rest = node.module.split(".")
                assert package != "darts" or own not in ("_linear", "_clustering"), path
                for name in (rest[:1] or [alias.name for alias in node.names]) * (
                    package == "darts_cnc"
                ):
                    assert layers[name] <= layers[own], f"{path} imports {name}"
