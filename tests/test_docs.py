"""Runs the python blocks of the README and of each guide, a page at a time."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


# The README must be free of warnings. Guides may show those that their subject raises.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            marks=[]
            if page == "README.md"
            else pytest.mark.filterwarnings("default::pmcheck.errors.PmcheckWarning"),
        )
        for page, blocks in BLOCKS.items()
        if blocks
    ],
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = {}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), namespace)
    plt.close("all")
    assert "pmcheck" in namespace


def test_notebooks_are_light_and_hold_their_outputs():
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"))
    assert len(notebooks) == 6
    for notebook in notebooks:
        text = notebook.read_text(encoding="utf-8")
        assert (
            notebook.stat().st_size < 700_000
            and "image/png" in text
            and '"output_type": "error"' not in text
        )
