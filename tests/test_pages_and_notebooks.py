"""The examples that readers will copy. Each runs in a new process and an empty folder."""

import re
import textwrap

import pytest

from tests.processes import PATIENCE, ROOT, output, python

_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if "```python" in page.read_text("utf-8")
]


@pytest.mark.pages
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    text, script = page.read_text("utf-8"), ""
    for block in _BLOCK.finditer(text):  # padded, so that a traceback gives the page's own line numbers
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + textwrap.dedent(block[2])
    assert script.strip()
    monkeypatch.chdir(tmp_path)
    (tmp_path / f"{page.stem}_page.py").write_text(script, "utf-8")
    with python(f"{page.stem}_page.py", MPLBACKEND="agg") as process:
        output(process)


@pytest.mark.notebooks
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs_and_draws_its_pictures(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=PATIENCE, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [item for cell in notebook.cells for item in cell.get("outputs", ())]
    assert any("image/png" in item.get("data", ()) for item in outputs)
    # ArviZ 0.23 announces its successor when it is first imported each day. That says nothing of a notebook.
    texts = [re.sub(r"FutureWarning: \nArviZ is undergoing", "", item.get("text", "")) for item in outputs]
    assert not [text for text in texts if "Warning" in text]
