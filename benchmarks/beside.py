"""Runs part of a benchmark in a fresh process, on this checkout or that in PMCHECK_BASELINE."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parents[1]
BASELINE = os.environ.get("PMCHECK_BASELINE")

# pmcheck comes from the checkout, and the benchmarks from here.
_SCRIPT = """
import importlib, json, sys
checkout, module, name, arguments = sys.argv[1:]
sys.path.insert(0, checkout)
import pmcheck
sys.path.pop(0)
args, kwargs = json.loads(arguments)
result = getattr(importlib.import_module(module), name)(*args, **kwargs)
print("\\n" + json.dumps(result))
"""


def checkouts():
    """Give the folders to measure, by name."""
    if BASELINE is None:
        return {"this": HERE}
    return {"this": HERE, "baseline": Path(BASELINE).resolve()}


def alone(checkout, function, *args, **kwargs):
    """Call a function of a benchmark. Its arguments and result go by JSON."""
    if checkout is None or not Path(checkout, "pmcheck").is_dir():
        sys.exit("Set PMCHECK_BASELINE to the folder of the checkout to compare with.")
    module = f"benchmarks.{Path(inspect.getfile(function)).stem}"
    call = [Path(checkout).resolve(), module, function.__name__, json.dumps([args, kwargs])]
    output = subprocess.check_output([sys.executable, "-c", _SCRIPT, *call], cwd=HERE)
    return json.loads(output.splitlines()[-1])
