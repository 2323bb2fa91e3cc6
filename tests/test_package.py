import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jedi
import pytest

import pmcheck

PACKAGE = Path(pmcheck.__file__).parent
ROOT = Path(__file__).parents[1]
# From the top. A part imports only from layers below its own.
LAYERS = [
    "__main__", "cli", "workflow export", "plots", "checks inverse", "crossval", "refit", "report",
    "latent", "likelihood", "sampling", "models", "graph", "compat", "data results",
    "fingerprint", "numerics groups progress labels", "reasons", "errors __init__",
]  # fmt: skip
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer.split()}
FORBIDDEN = {
    "data": {"pymc", "pytensor", "arviz"},
    "numerics": {"pymc", "pytensor", "arviz", "xarray"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_downward():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert top not in FORBIDDEN.get(part, ()), f"{path} imports {top}"
            if top == "pmcheck" and rest and rest[0] != part:
                assert DEPTH[rest[0]] > DEPTH[part], f"{path} imports {rest[0]}"


def test_private_and_undocumented_parts_of_other_libraries_go_through_compat():
    libraries = ("pymc", "pytensor", "arviz", "nutpie")
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("compat/*.py")):
        for names in imports(path):
            if names[0].startswith(libraries):
                assert not any(name.startswith("_") for name in names), f"{path}: {names}"
                assert names[0] in libraries, f"{path}: {names}"
        if path.name != "groups.py":
            assert "legacy(" not in path.read_text(encoding="utf-8"), path


def test_editors_see_every_public_name_and_the_import_stays_light():
    script = jedi.Script("import pmcheck\npmcheck.", project=jedi.Project(PACKAGE.parent))
    seen = {completion.name: completion for completion in script.complete()}
    assert set(pmcheck.__all__) <= set(seen)
    assert "var_name" in seen["compute_pvalues"].get_signatures()[0].to_string()
    assert "predictive p-value" in seen["compute_pvalues"].docstring()
    code = "import sys, pmcheck; print({'pymc', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", pmcheck.__all__)
def test_public_names_are_documented(name):
    public = getattr(pmcheck, name)
    assert re.search(rf"pmcheck\.{name}$", (ROOT / "docs" / "api.rst").read_text(), re.MULTILINE)
    if inspect.isfunction(public):
        missing = [
            x
            for x in inspect.signature(public).parameters
            if not re.search(rf"\b{x}\b", public.__doc__)
        ]
        assert not missing


@pytest.mark.parametrize("cache_is_writable", [True, False])
def test_kernels_work_from_a_read_only_install(tmp_path, cache_is_writable):
    # A file in a folder's place stops writing even for root, which permissions would not.
    copy = shutil.copytree(
        PACKAGE, tmp_path / "pmcheck", ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "numerics" / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if cache_is_writable else home.touch()
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    code = "from pmcheck.numerics import scatter as s; "
    code += "print(s.add_up(s.np.array([[1, 2, 4]]), [1, 0, 1], 2), len(s._add.stats.cache_hits))"

    def run():
        options = {"cwd": tmp_path, "env": env | {"HOME": str(home)}, "text": True}
        return subprocess.check_output([sys.executable, "-c", code], **options).strip()

    assert run() == "[[2. 5.]] 0"
    if cache_is_writable:
        assert run() == "[[2. 5.]] 1"
