"""The manual's snippets and the tutorials run, and its links lead somewhere."""

import re
import shlex
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

from gpy_mufi.cli import main
from gpy_mufi.cli.config import Config
from tests.processes import ROOT

PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCKS = {
    page: re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE) for page, text in PAGES.items()
}


def local_cluster(**_):
    """Stands in for a SLURM cluster."""
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")

    class Cluster(distributed.LocalCluster):
        def scale(self, n=0, *, jobs=0):  # Dask stops the workers by `scale(0)`, and hangs if that does nothing
            return super().scale(n or min(jobs, 2))

    return Cluster(n_workers=0, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p] or "\ngpy-mufi " in PAGES[p]], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=local_cluster))
    handler, names = signal.getsignal(signal.SIGTERM), {}
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, handler))
    for language, name, code in BLOCKS[page]:
        if language == "python":
            exec(code, names)
        elif name or language == "toml":
            Path(name or "config.toml").write_text(code, encoding="utf-8")
            assert name or Config(Path("config.toml")).campaign(tmp_path / "configured").ask()
        for line in re.findall(r"^gpy-mufi (.*)", code, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0, line


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page, path)
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in PAGES[target].lower(), (page, anchor)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorials_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    if "from ax" in path.read_text(encoding="utf-8"):
        pytest.importorskip("ax", reason="needs the ax extra")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
