"""Sphinx's settings. The sources are the repository's Markdown files, with the README as home."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from pgdot import __version__

project, release, copyright = "pgdot", __version__, "The pgdot contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc, include_patterns = "README", ["*.md", "docs/**.md", "src/**LICENSE.md"]
myst_enable_extensions, myst_dmath_allow_digits, myst_heading_anchors = ["dollarmath"], False, 3

autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings, autodoc_preserve_defaults = False, True
autodoc_mock_imports = ["transformers"]
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"

html_theme, html_title, html_math_renderer = "furo", f"pgdot {release}", "mathml"
html_css_files, html_js_files = ["site.css"], ["site.js"]
html_copy_source, html_static_path = False, [*html_css_files, *html_js_files]


def add_menu(app: Sphinx, name: str, source: list[str]) -> None:
    """The menu repeats the tables under the README's "Manual", so that the two cannot differ."""
    if name.endswith("LICENSE"):  # only linked to
        source[0] = f"---\norphan: true\n---\n{source[0]}"
    elif name == root_doc:
        for section in source[0].partition("\n## Manual")[2].split("\n### ")[1:]:
            pages = re.findall(r"^\| \[(.*?)\]\((.*?)\)", section, re.MULTILINE)
            entries = "\n".join(f"{title} <{path}>" for title, path in pages)
            caption = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index_page)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
