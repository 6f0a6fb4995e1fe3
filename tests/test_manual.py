"""The examples in the README and the docs, and the notebooks, all run."""

import doctest
import importlib
import inspect
import os
import re
import shlex

import nbformat
import pytest
from conftest import ROOT
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    """Python, TOML and console blocks. Blocks marked sh install things or take minutes."""
    return re.findall(r"^```(python|toml|console)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, command, no_workers):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":  # its first line is a comment that names the file
            (tmp_path / code.split()[1]).write_text(code)
        else:
            for line in re.findall(r"^\$ mras (.*)", code, re.M):
                status, _, error = command(*shlex.split(line))
                assert status == 0, error


@pytest.mark.parametrize("module", ["", ".nr", ".theory", ".plots", ".experiments"])
def test_public_functions_say_what_they_return_and_their_examples_run(module):
    module = importlib.import_module(f"pymanopt_mras{module}")
    for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
        assert "Returns:" in function.__doc__ or function.__annotations__["return"] is None
        for example in doctest.DocTestFinder().find(function):
            assert not doctest.DocTestRunner().run(example).failed


@every_page
def test_links_lead_somewhere(page):
    for target, part in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if part:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert part in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("module", ["", ".nr", ".theory", ".plots", ".experiments"])
def test_every_public_name_is_in_the_api_page(module):
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = importlib.import_module(f"pymanopt_mras{module}").__all__
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, since it takes longer to start than most of them take to run."""
    manager = AsyncKernelManager()
    settings = {name: x for name, x in os.environ.items() if name != "MPLBACKEND"}
    run_sync(manager.start_kernel)(env=settings | {"OMP_NUM_THREADS": "1"})
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path, tmp_path, kernel):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    afresh = f"%reset -f\n__import__('os').chdir({str(tmp_path)!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    (client := NotebookClient(notebook, kernel, timeout=300)).execute()
    client.kc.stop_channels()
    assert pictures(notebook) == stored > 0
