"""Runs the manual's python blocks, and holds its other examples and its links to the product."""

import ast
import inspect
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pmcheck
from pmcheck import groups

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

COMPILING = ("cdc-wonder", "predict-a-covariate", "step-by-step", "your-own-model")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(page, language="python"):
    namespace = {}
    for block in blocks(page, language):
        exec(compile(block, page.name, "exec"), namespace)
    return namespace


# Guides may show the warnings that their subject raises.
@pytest.mark.filterwarnings("default::pmcheck.errors.PmcheckWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in COMPILING))
        for page in PAGES
        if "pmcheck" in "".join(blocks(page, "python"))
    ],
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = run(page)
    plt.close("all")
    assert "pmcheck" in namespace


@pytest.mark.slow
@pytest.mark.skipif(groups.legacy(), reason="six more compilations, which the notebooks share")
@pytest.mark.filterwarnings("default::pmcheck.errors.PmcheckWarning")
def test_the_readme_and_the_tutorial_come_to_their_conclusions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    readme, tutorial = run(PAGES[0], "py"), run(ROOT / "docs" / "tutorial.md", "py")
    plt.close("all")
    for idata in (readme["idata"], tutorial["idata"]):
        first = pmcheck.summary(idata).sort_values("pvalue").iloc[0]
        assert idata["model_comparison"].attrs["chosen"] == "bym2"
        assert (first["name"], first["predicted"], first["robust"]) == ("Anson", 5, True)
    assert tutorial["clusters"]["adjusted"].min() > 0.05
    assert tutorial["again"].loc["Anson", "flag"] == ""


def test_the_worked_example_gives_the_numbers_in_its_table():
    page = ROOT / "docs" / "how-it-works.md"
    pvalues, text = run(page)["pvalues"], page.read_text(encoding="utf-8")
    assert f"| `loocv` | {pvalues.pop('loocv'):.4f} |" in text
    for method, pvalue in pvalues.items():
        low, high = re.search(rf"\| `{method}` \| \S+ \| (\S+) to (\S+) \|", text).groups()
        assert float(low) <= pvalue <= float(high), method


def test_examples_that_are_too_slow_to_run_use_real_names_and_arguments():
    calls = [
        node
        for page in PAGES
        for block in blocks(page, "py")
        for node in ast.walk(ast.parse(block, page.name))
        if isinstance(node, ast.Call) and re.fullmatch(r"pmcheck\.\w+", ast.unparse(node.func))
    ]
    assert calls
    for call in calls:
        named = {each.arg: None for each in call.keywords if each.arg}
        inspect.signature(getattr(pmcheck, call.func.attr)).bind_partial(*call.args, **named)


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = re.findall(r"\]\(([^)#:]+)[)#]", PAGES[0].read_text(encoding="utf-8"))
    linked = {ROOT / link for link in links}
    assert [path for path in linked if not path.exists()] == []
    assert {page.name for page in PAGES if page not in linked} == {"README.md", "index.md"}


def test_the_manual_lists_the_notebooks():
    index = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `(\d-[\w-]+)`", index, re.MULTILINE) == [x.stem for x in NOTEBOOKS]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_notebook_is_light_and_holds_its_outputs(notebook):
    text = notebook.read_text(encoding="utf-8")
    assert notebook.stat().st_size < 700_000
    assert "image/png" in text and '"output_type": "error"' not in text
    code = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in code)
