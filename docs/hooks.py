"""MkDocs hooks: the site's pages that have no file in docs/."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
FROM_ROOT = {"index.md": "README.md", "CHANGELOG.md": "CHANGELOG.md"}
PUBLIC_MODULES = ["bayesmi", "bayesmi.plot", "bayesmi.simulate"]


def on_files(files, config):
    for page, source in FROM_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for module in PUBLIC_MODULES:
        text = f"---\ntitle: {module}\n---\n\n::: {module}\n"
        files.append(File.generated(config, f"reference/{module}.md", content=text))
    return files


def on_page_markdown(markdown, **_):
    """Point links to the files at the top level at their pages in the site."""
    for page, source in FROM_ROOT.items():
        markdown = markdown.replace(f"](../{source}", f"]({page}")
    return markdown


def on_page_content(html, **_):
    """Drop the docstrings' Sphinx roles, and the escape that GitHub needs for a bar in a table."""
    return re.sub(r":(?:class|func|meth):(?=<code>)", "", html).replace(r"\|", "|")
