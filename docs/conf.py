"""The site, for Sphinx. The pages stay plain Markdown, so whatever only Sphinx understands is added here."""

import re
import shutil
from itertools import groupby
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import lets_torch

project = "lets_torch"
release = lets_torch.__version__
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.md"]
exclude_patterns = [".*", "build", "data", "site"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Smart quotes would turn the two hyphens of a flag into a dash.
smartquotes = False


def contents(readme):
    """The sidebar follows the README's table of pages."""
    pages, part = [], ""
    for named, cell in re.findall(r"^\| ?(.*?) ?\| (\[.*?) \|", readme.partition("## Manual")[2], re.M):
        part = named or part
        pages += [(part, page) for page in re.findall(r"\]\((\S+)\.md\)", cell)]
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n" + "\n".join(page for _, page in rows) + "\n```\n"
        for part, rows in groupby(pages, lambda row: row[0])
    )


def add_sidebar(app, page, source):
    if page == root_doc:
        source[0] += contents(source[0])


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the site needs no network."""
    writer.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def make_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", make_index)
