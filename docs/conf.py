"""The manual as a site. Any warning, such as a broken link or an incomplete docstring, fails the build."""

import re

from sphinx.application import Sphinx

from symfd_dask import __version__ as release

project = "symfd-dask"
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = False
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinxarg.ext"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order, add_module_names = "none", "bysource", False

numpydoc_show_class_members = False
# Every name has a docstring; each parameter and returned value has a type and a description.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR04", "PR07", "RT01", "RT03"}
numpydoc_validation_overrides = {"PR01": ["Attributes\n"]}  # classes that users are given, and do not make


def _without_files(_app: object, _page: str, text: list[str]) -> None:
    """Links into the checkout become plain names, and the README is the first page."""
    text[0] = re.sub(r"\[([^]]+)\]\((?:\.\./)?(?:examples|LICENSE)\)", r"\1", text[0]).replace(
        "../README.md)", "index.md)"
    )


def setup(app: Sphinx) -> None:
    app.connect("source-read", _without_files)
    app.connect("include-read", lambda app, _path, page, text: _without_files(app, page, text))
