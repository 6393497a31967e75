import ast
import inspect
import re
from pathlib import Path

import teusqa_jax as tq

PACKAGE = Path(tq.__file__).parent
LAYERS = [{"cli"}, {"io", "plots"}, {"design", "validation", "pipeline"}, {"prediction", "estimation"}]
PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (
        ("", tq),
        ("patterns.", tq.patterns),
        ("phantoms.", tq.phantoms),
        ("io.", tq.io),
        ("plots.", tq.plots),
    )
    for name in module.__all__
}


def depth(folder):
    return next((index for index, layer in enumerate(LAYERS) if folder in layer), len(LAYERS))


def test_imports_point_down_only():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}:
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and parts[0] != "cli":
                assert "teusqa_jax" not in ast.unparse(node), f"{path} imports by an absolute name"
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert depth(target) > depth(parts[0]) or depth(target) == len(LAYERS), (
                    f"{path} imports {target}"
                )


def test_every_public_name_is_documented():
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name, value in PUBLIC.items():
        assert re.search(rf"`(\w+\.)?{name.split('.')[-1]}\b", reference), f"{name} is not in docs/api.md"
        if inspect.isfunction(value) or inspect.isclass(value):
            # A dataclass without a docstring gets its signature as one.
            assert value.__doc__, f"{name} has no docstring"
            assert not value.__doc__.startswith(f"{value.__name__}("), f"{name} has no docstring"
