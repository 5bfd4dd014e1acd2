"""Sphinx's settings for `make docs`, whose source folder is the root of the repository.

The pages are the README, the manual and the notebooks as they stand, so that their links also work
as plain Markdown. The contents and the API reference are added here.
"""

import importlib.metadata
import pkgutil
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.autodoc.mock import mock

import detkit_cy

ROOT = Path(__file__).parents[2]
API = "docs/site/api"
CONTENTS = {
    "Models": [
        "docs/mixed-models",
        "docs/formulas",
        "docs/repeated-measures",
        "docs/kriging",
        "docs/neighbors",
        "docs/gaussian-processes",
    ],
    "Determinants": [
        "docs/methods",
        "docs/pseudo-determinant",
        "docs/gradients",
        "docs/large-problems",
        "docs/sparse",
        "docs/identities",
    ],
    "Notebooks": ["examples/*"],
    "API reference": [f"{API}/detkit_cy", f"{API}/*"],
    "More": ["docs/performance", "docs/upgrading", "docs/*"],
}

project, release = "detkit_cy", importlib.metadata.version("detkit_cy")
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/*.ipynb", f"{API}/*.rst"]
default_role = "py:obj"
smartquotes = False  # primes are meant

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run them

autodoc_mock_imports = [name for name in ("torch",) if not find_spec(name)]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_generate = False
add_module_names = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]

API_PAGE = """\
{module}
{rule}

.. automodule:: {module}

.. autosummary::
   :nosignatures:

{table}

{entries}
"""
# Members of these classes are documented by their own projects.
FOREIGN = "object, tuple, BaseException, OSError, BaseEstimator, RegressorMixin, _MetadataRequester"


def write_api(app):
    """Write a page for each public module, with each item of `__all__` that is on no other."""
    shutil.rmtree(ROOT / API, ignore_errors=True)
    (ROOT / API).mkdir()
    documented = []
    found = pkgutil.walk_packages(detkit_cy.__path__, "detkit_cy.")
    for name in ["detkit_cy", *(each.name for each in found if "._" not in each.name)]:
        with mock(autodoc_mock_imports):
            module = importlib.import_module(name)
        public = {key: getattr(module, key) for key in module.__all__ if key[0] != "_"}
        if public := {key: item for key, item in public.items() if item not in documented}:
            documented += public.values()
            page = API_PAGE.format(
                module=name,
                rule="=" * len(name),
                table="\n".join(f"   {key}" for key in public),
                entries="\n\n".join(map(api_entry, public, public.values())),
            )
            (ROOT / API / f"{name}.rst").write_text(page, encoding="utf-8")


def api_entry(name, item):
    if isinstance(item, type):
        return f".. autoclass:: {name}\n   :members:\n   :inherited-members: {FOREIGN}"
    return f".. autofunction:: {name}"


def skip_generated(app, what, name, item, skip, options):
    """Leave out the fields of named tuples, and scikit-learn's routing of metadata."""
    is_field = str(getattr(item, "__doc__", "")).startswith("Alias for field")
    return True if is_field or re.fullmatch(r"set_\w+_request", name) else None


def add_contents(app, page, source):
    """Give the first page the sidebar's contents. A pattern takes the pages not yet listed."""
    if page != root_doc:
        return
    left = sorted(app.env.found_docs)
    for caption, patterns in CONTENTS.items():
        pages = dict.fromkeys(name for each in patterns for name in left if Path(name).match(each))
        left = [name for name in left if name not in pages]
        source[0] += "\n".join(
            ["\n```{toctree}", ":hidden:", f":caption: {caption}\n", *pages, "```\n"]
        )


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_index(app, error):
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("builder-inited", write_api)
    app.connect("autodoc-skip-member", skip_generated)
    app.connect("source-read", add_contents)
    app.connect("build-finished", write_index)
