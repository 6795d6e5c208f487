"""The package as a whole: its layers, its imports and its installation."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys

import pytest

import gpy_mufi
from tests.processes import ROOT, python

LAYERS = [
    {"checks", "diagnostics", "files"},
    {"spaces"},
    {"kernels", "serialisation"},
    {"kriging"},
    {"inference"},
    {"models"},
    {"fields"},
    {"designs", "acquisition"},
    {"problems", "tables"},
    {"simulators"},
    {"campaign"},
    {"report", "integrations"},
    {"cli"},
]


def imports():
    """The package's own modules that each of its modules imports, wherever in the file, other than for types."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "gpy_mufi").glob("*/*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    paths |= {f"gpy_mufi.{name}": ROOT / "gpy_mufi" / f"{name}.py" for name in LAYERS[0]}
    found = {module: set() for module in paths}
    for module, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [n for n in tree.body if not (isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                assert node.module != "gpy_mufi" or [alias.name for alias in node.names] == ["__version__"], path
                names = {f"{node.module}.{alias.name}" for alias in node.names}
                found[module] |= {name if name in paths else node.module for name in names} & paths.keys()
    return found


def test_imports_point_down():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for module, imported in imports().items():
        for other in imported:
            assert rank[other.split(".")[1]] <= rank[module.split(".")[1]], (module, other)


def test_imports_form_no_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)  # it raises, and names any circle


_LIGHT = """
import contextlib, sys
import gpy_mufi.simulators.worker, gpy_mufi.cli, gpy_mufi.tables
with contextlib.suppress(SystemExit):
    gpy_mufi.cli.main(["--help"])
gpy_mufi.load_problem("poisson").solve(x=0.0, h=0.25)
assert "torch" not in sys.modules
"""
_POLITE = """
import logging, os, warnings
import botorch, gpytorch, linear_operator, matplotlib, numpy, scipy.stats, torch

def settings():
    classes = [c for m in (gpytorch.settings, linear_operator.settings, botorch.settings) for c in vars(m).values()]
    classes = [c for c in classes if isinstance(c, type)]
    flags = [{k: v for k, v in vars(c).items() if k.startswith(("_state", "_global"))} for c in classes]
    return [flags, torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(), numpy.geterr(),
            dict(os.environ), dict.copy(matplotlib.rcParams), list(logging.root.handlers), list(warnings.filters)]

before = settings()
from gpy_mufi import *
from gpy_mufi.report import *
assert settings() == before, [pair for pair in zip(before, settings()) if pair[0] != pair[1]]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "code", [_LIGHT, _POLITE], ids=["help, problems and tables load no torch", "no setting changes"]
)
def test_importing(code):
    assert python("-c", code).wait() == 0


def test_every_exported_name_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in gpy_mufi.__all__:
        assert getattr(gpy_mufi, name).__doc__
        assert f"`{name}" in manual


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(tmp_path, source):
    def run(*command, **options):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True, **options).stdout

    shutil.copytree(ROOT / "gpy_mufi", tmp_path / "source" / "gpy_mufi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", ".", "source")
        (package,) = tmp_path.glob("*.whl")
    else:
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Source"]):
            run("git", "-C", "source", "-c", "user.name=test", "-c", "user.email=", *arguments)
        package = "git+" + (tmp_path / "source").as_uri()
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        "site",
        package,
    )
    environment, program = os.environ | {"PYTHONPATH": str(tmp_path / "site")}, tmp_path / "site" / "bin" / "gpy-mufi"
    assert str(tmp_path) in run(sys.executable, "-c", "import gpy_mufi; print(gpy_mufi.__file__)", env=environment)
    run(program, "init", "d", env=environment)
    assert "Stopped on budget" in run(program, "run", "d/campaign.toml", "--out", "d/out", env=environment)
    assert all(
        (tmp_path / "site/gpy_mufi" / name).exists()
        for name in ("py.typed", "report/page.html", "problems/blade_truth.json")
    )
