"""Sphinx's configuration. In the repository's root: sphinx-build -W -c docs . build/site

The site is made of the repository's own files, so that each relative link works in both. The README is its first page.
"""

import re
import sys
from pathlib import Path

from pygments.lexers import TextLexer

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import sqpmethods  # noqa: E402

PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("conformance/**/*.md")]
NAVIGATION = {  # After the pages that the README's last table lists, "Manual" takes any others.
    "Manual": ["docs/*"],
    "The five methods": [f"docs/methods/{name}" for name in sqpmethods.METHODS],
    "Examples": ["docs/examples/*"],
    "Checks": ["conformance/README"],
}


def linked_scripts(page):
    return [(page.parent / link).resolve() for link in re.findall(r"\]\(([\w./-]+\.py)\)", page.read_text("utf-8"))]


FILES = {*PAGES, *ROOT.glob("docs/examples/*.py"), *(script for page in PAGES for script in linked_scripts(page))}

project = "sqpmethods"
release = sqpmethods.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown", ".rst": "restructuredtext"}
include_patterns = ["docs/api.rst", *sorted(path.relative_to(ROOT).as_posix() for path in FILES)]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 6
smartquotes = False
default_role = "code"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False

html_theme = "furo"
html_title = f"sqpmethods {release}"
html_extra_path = ["site/index.html"]
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False


def navigation(readme):
    listed = re.findall(r"^\| \[.+?\]\((docs/[\w-]+)\.md\)", readme.partition("## Documentation")[2], re.MULTILINE)
    groups = NAVIGATION | {"Manual": [*listed, *NAVIGATION["Manual"]]}
    return "".join(
        "\n".join(["\n```{toctree}", f":caption: {caption}", ":hidden:", ":glob:", "", *entries, "```\n"])
        for caption, entries in groups.items()
    )


def complete_page(app, name, source):
    """Gives the README the navigation, and makes a page of each script."""
    path = Path(app.env.doc2path(name))
    if name == root_doc:
        source[0] += navigation(source[0])
    elif path.suffix == ".py":
        source[0] = f"---\norphan: true\n---\n# {path.name}\n\n````python\n{source[0]}````\n"


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("source-read", complete_page)
