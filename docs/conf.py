"""The site, for Sphinx. The pages stay plain Markdown, so whatever only Sphinx understands is added here."""

import re
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import lets_torch

project, release = "lets_torch", lets_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [".*", "build", "data", "site"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False
html_math_renderer = "mathml"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
# Smart quotes would turn the two hyphens of a flag into a dash.
default_role, smartquotes = "literal", False
# The methods of the other classes are internal.
WITH_METHODS = {"Study", "Plan", "LabelEfficientResult", "TwoSampleResult"}
# The other methods of these are Lightning's hooks.
CHOSEN_METHODS = {
    "Autoencoder": "forward, reconstruct",
    "PosteriorNetwork": "forward, calibrate, calibrate_logits, predict_proba",
}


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


def api():
    entries = []
    for name in lets_torch.__all__:
        kind = "class" if name[0].isupper() else "function"
        entry = f".. auto{kind}:: lets_torch.{name}\n"
        if name in WITH_METHODS or name in CHOSEN_METHODS:
            entry += f"   :members: {CHOSEN_METHODS.get(name, '')}\n"
        entries.append(entry)
    return "# Functions and classes\n\n```{eval-rst}\n" + "\n".join(entries) + "```\n"


def commands():
    typer = [sys.executable, "-m", "typer", "lets_torch.cli.main"]
    words = [*typer, "utils", "docs", "--name", "lets-torch", "--title", "Commands"]
    return subprocess.run(words, check=True, capture_output=True, encoding="utf-8").stdout


def fill(app, page, source):
    if page == root_doc:
        source[0] += contents(source[0])
    elif page in ("docs/api", "docs/commands"):
        source[0] = api() if page == "docs/api" else commands()


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the site needs no network."""
    writer.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def make_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", fill)
    app.connect("build-finished", make_index)
