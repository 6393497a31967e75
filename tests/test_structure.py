import ast
import inspect
import re
from pathlib import Path

import pytest

import teusqa_jax as tq

PACKAGE = Path(tq.__file__).parent
LAYERS = [
    {"cli"},
    {"io", "plots"},
    {"design"},
    {"pulseq"},
    {"workflows", "phantoms", "patterns", "events"},
    {"runtime"},
    {"inference"},
    {"sampling"},
    {"models"},
    {"linalg"},
    {"errors", "checks", "report", "files"},
]
CORE = ("inference", "sampling", "models", "linalg")
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (tq, tq.events, tq.patterns, tq.phantoms, tq.io, tq.plots)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "__main__.py"})


def imported_folders(path):
    """The top-level folders and modules of the package that this file imports from."""
    parts = path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom) and parts[0] != "cli":
            assert "teusqa_jax" not in ast.unparse(node), f"{path} imports by an absolute name"
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            yield (node.module or node.names[0].name).split(".")[0]


def test_imports_point_down():
    for path in SOURCES:
        folder = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for target in imported_folders(path):
            # Only the phantoms and the lowest layer's members may build on their own layer.
            is_peer = "phantoms" in (folder, target) or DEPTH[folder] == len(LAYERS) - 1
            assert DEPTH[target] >= DEPTH[folder] + (not is_peer), f"{path} imports {target}"


def test_the_core_knows_nothing_of_the_machine():
    foreign = re.compile(
        r"threading|concurrent|default_backend|jax\.\w*devices?\w*\(|device_get|device_put|_callback|\.files"
    )
    for path in SOURCES:
        if path.relative_to(PACKAGE).parts[0] in CORE:
            assert not foreign.findall(path.read_text(encoding="utf-8")), path


def test_the_core_has_no_loop_or_branch_that_fails_under_a_transform():
    """`linalg.loops` has the forms that hold up under `shard_map` and `vmap`."""
    plain = re.compile(r"lax\.(cond|while_loop|fori_loop|scan)\(")
    for path in SOURCES:
        if path.relative_to(PACKAGE).parts[0] in CORE and path.name != "loops.py":
            assert not plain.findall(path.read_text(encoding="utf-8")), path


def test_only_the_encoding_knows_the_centred_transform():
    shifting = [path for path in SOURCES if "fftshift" in path.read_text(encoding="utf-8")]
    assert {path.parent.name for path in shifting} == {"sampling"}


def documented(name, value):
    """It, and its own public methods."""
    yield name, value
    for key, member in vars(value).items() if inspect.isclass(value) else ():
        if (
            not key.startswith("_")
            and callable(member := getattr(value, key))
            and not isinstance(member, type)
        ):
            yield f"{name}.{key}", member


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_a_public_name_says_what_it_takes_and_returns(name):
    for label, value in documented(name, PUBLIC[name]):
        text = inspect.getdoc(value)
        # A dataclass without a docstring gets its signature as one.
        assert text and not text.startswith(f"{value.__name__}("), f"{label} has no docstring"
        if inspect.isclass(value) or (not value.__doc__ and "." in value.__qualname__):
            continue
        signature = inspect.signature(value)
        for argument in set(signature.parameters) - {"self", "_"}:
            assert re.search(rf"^ +\**{argument}:", text, re.MULTILINE), f"{label} omits {argument}"
        assert signature.return_annotation is None or "Returns:" in text, f"{label} omits what it returns"


def test_the_reference_page_has_every_public_name():
    listed = re.findall(
        r"^::: (\S+)", (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert not [name for name in PUBLIC if name not in listed and name.rpartition(".")[0] not in listed]
