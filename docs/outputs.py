"""Run the manual's examples, and put their output and pictures into its pages.

python docs/outputs.py [PAGE ...]

An example's output is the block titled "Output" that follows it. A picture that it saves replaces
the one of that name in pictures/.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import pandas as pd

import bayesmi as bmi

HERE = Path(__file__).parent
OPENING = '\n\n```text title="Output"\n'
EXAMPLE = re.compile(
    rf"```python\n(?P<code>.*?)```(?:{re.escape(OPENING)}(?P<output>.*?)```)?", re.DOTALL
)
WIDTH = 110


def _show(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", WIDTH))


def run(code, names):
    """What an example prints, with our warnings. ``names`` are those of the page so far."""
    whole_tables = pd.option_context("display.width", WIDTH, "display.max_columns", None)
    with warnings.catch_warnings(), whole_tables, contextlib.redirect_stdout(io.StringIO()) as out:
        warnings.simplefilter("always", bmi.BayesmiWarning)
        warnings.showwarning = _show
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in out.getvalue().splitlines())


def refresh(page):
    names = {}

    def with_output(example):
        output = run(example["code"], names)
        if example["output"] is None:
            return example[0]
        return f"```python\n{example['code']}```{OPENING}{output}```"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
        for name in re.findall(r"\]\(pictures/(.+?)\)", text):
            shutil.copy(name, HERE / "pictures")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.md"))):
        if OPENING in path.read_text(encoding="utf-8"):
            refresh(path.resolve())
