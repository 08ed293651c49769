"""List the benchmarks. Their files are only read, so that no peer needs to be installed."""

import ast
from pathlib import Path

print("Run each as `python -m benchmarks.NAME`.\n")
for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
    print(f"{path.stem:22} {ast.get_docstring(ast.parse(path.read_text())).splitlines()[0]}")
