"""The product as a newcomer meets it: the docs' code, the notebooks, and installing."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from .conftest import ROOT

pytestmark = pytest.mark.release
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_PAGES = (
    "budget",
    "design",
    "estimators",
    "gallery",
    "jax",
    "planning",
    "pulseq",
    "slices",
    "sequences",
    "trajectories",
    "tutorial",
)
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
# An environment that lives for one test need only compile the modules that it imports.
ENVIRONMENT |= {"PIP_COMPILE": "false", "PYTHONDONTWRITEBYTECODE": ""}


def run(*command, cwd, **variables):
    return subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT | variables, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def blocks(page, is_quoted=False):
    """Its own, or those that it quotes from the tutorial."""
    pattern = r"^(<!-- as in the tutorial -->\n)?```(\w*)\n(.*?)^```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, code) for mark, language, code in found if bool(mark) == is_quoted]


def test_the_readme_quotes_the_tutorial_truly():
    """Its question takes too long to be run twice."""
    tutorial, quoted = blocks(ROOT / "docs/tutorial.md"), blocks(ROOT / "README.md", is_quoted=True)
    assert [language for language, _ in quoted] == ["sh", "text"]
    assert blocks(ROOT / "README.md")[0] in tutorial
    assert all(any(code in own for _, own in tutorial) for _, code in quoted)


@pytest.fixture
def clone(tmp_path):
    """What git tracks, as it stands in the working tree, in a repository of its own."""
    folder = tmp_path / "clone"
    for name in run("git", "ls-files", cwd=ROOT).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    run("git", "init", "-q", cwd=folder)
    run("git", "add", "-A", cwd=folder)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "-qm",
        "Copy",
        cwd=folder,
    )
    return folder


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.stem in LONG_PAGES))
        for page in PAGES
        if blocks(page)
    ],
)
def test_every_code_block_runs(page, clone):
    """A page's blocks run in order in one clone, and its Python blocks share their variables.

    A block that starts with a file's name in a comment is that file. A text block is what was printed.
    """
    program, shown = "", []
    for language, code in blocks(page):
        assert language in ("python", "sh", "toml", "text")
        if file := re.match(r"# (\w+\.(toml|py))\n", code):
            program += f"__import__('pathlib').Path({file[1]!r}).write_text({code!r}, encoding='utf-8')\n"
        elif language == "python":
            program += code
        elif language == "sh":
            program += f"__import__('subprocess').run(['bash', '-euc', {code!r}], check=True)\n"
        else:
            shown.append(code)
    (clone / "page.py").write_text(program, encoding="utf-8")
    # The README runs just as for a newcomer, without the tests' flags.
    printed = run(
        sys.executable, "page.py", cwd=clone, **({"XLA_FLAGS": ""} if page.name == "README.md" else {})
    )
    if "make demo" in program:
        assert (clone / "demo/comparison.png").read_bytes().startswith(b"\x89PNG")
    for text in shown:
        assert text in printed


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_ends_in_a_figure_as_stored_and_when_run(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    for notebook in (
        nbformat.read(path, 4),
        nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=3600),
    ):
        last = [cell for cell in notebook.cells if cell.cell_type == "code"][-1]
        assert any("image/png" in output.get("data", {}) for output in last.outputs)


def test_installs_from_a_wheel_and_from_git_are_whole_and_run_elsewhere(clone, tmp_path):
    """They take turns in one environment, so that the dependencies are installed once.

    The README's page runs the demo. Here the same code has to be installed, and runs a smaller comparison.
    """

    def files_in(package):
        found = (path for path in package.rglob("*") if path.is_file() and path.suffix != ".pyc")
        return {path.relative_to(package): path.read_bytes() for path in found}

    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip = (tmp_path / "env/bin/python", "-m", "pip", "--quiet")
    run(*pip, "wheel", "--no-deps", clone, cwd=tmp_path)
    for number, package in enumerate((*tmp_path.glob("*.whl"), f"git+{clone.as_uri()}")):
        run(*pip, "install", package, cwd=tmp_path)
        (installed,) = tmp_path.glob("env/lib/*/site-packages/teusqa_jax")
        assert files_in(installed) == files_in(clone / "teusqa_jax") and (installed / "py.typed").exists()
        out_of_reach = clone.rename(tmp_path / "moved")
        command = f"compare --matrix 16x16 --grid 16x16 --acceleration 2x2,4x4 --out compared{number}"
        assert "halton" in run(tmp_path / "env/bin/teusqa", *command.split(), cwd=tmp_path)
        assert (tmp_path / f"compared{number}/comparison.png").read_bytes().startswith(b"\x89PNG")
        run(*pip, "uninstall", "--yes", "teusqa-jax", cwd=tmp_path)
        out_of_reach.rename(clone)
    assert number == 1
