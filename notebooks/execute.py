"""Run the notebooks, and fail on any error. With --save, keep their new output.

python notebooks/execute.py [--save] [NOTEBOOK ...]
"""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def tidy(notebook):
    """Keep our own warnings, without the local path that Python prints before them."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                ours = r"(?:Convergence|Data|Extrapolation|Imputation|Model)Warning: .*\n"
                output.text = "".join(re.findall(ours, output.text))
                if not output.text:
                    cell.outputs.remove(output)
    return notebook


if __name__ == "__main__":
    chosen = [Path(name) for name in sys.argv[1:] if name != "--save"]
    for path in chosen or sorted(HERE.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        where = {"metadata": {"path": HERE}}
        NotebookClient(notebook, timeout=1200, record_timing=False, resources=where).execute()
        if "--save" in sys.argv:
            nbformat.write(tidy(notebook), path)
        print(f"{path.name} ran")
