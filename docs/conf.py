"""Sphinx's settings for `make docs`."""

import builtins
import inspect
from pathlib import Path
from pkgutil import resolve_name

from numpydoc.docscrape import NumpyDocString

import robust

EXAMPLES = Path(__file__).parent.parent / "examples"
# The others take minutes.
QUICK_EXAMPLES = (
    "column_a_table|distillation_mu|heater_ranges|packed_column|tray_sensors|wood_berry|zhang_tables"
)
CLASSES = {
    name: f"{package.__name__}.{name}"
    for package in (robust, robust.types, robust.identification, robust.plants, robust.selection)
    for name in package.__all__
    if inspect.isclass(getattr(package, name))
}

project, version = "robust", robust.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title, html_show_copyright = "furo", f"robust {version}", False
templates_path, exclude_patterns = ["templates"], ["templates"]
default_role = "py:obj"
myst_heading_anchors = 3
suppress_warnings = ["config.cache"]  # the gallery's settings hold a function

autodoc_typehints = "none"  # the docstrings give them in words
numpydoc_show_class_members = False
numpydoc_xref_param_type, numpydoc_xref_ignore = True, "all"
numpydoc_xref_aliases = {name: f"~{path}" for name, path in CLASSES.items()}
numpydoc_xref_aliases |= {name: name for name in ("bool", "array_like")}  # by default, links to other sites


def _public_methods(path):
    return [
        entry.name or entry.type for entry in NumpyDocString(inspect.getdoc(resolve_name(path)))["Methods"]
    ]


autosummary_context = {"public_methods": {path: _public_methods(path) for path in CLASSES.values()}}


def _define_file(_, name):
    """An example finds its study by `__file__`, which the gallery leaves undefined."""
    builtins.__file__ = str(EXAMPLES / name)


sphinx_gallery_conf = {
    "examples_dirs": str(EXAMPLES),
    "gallery_dirs": "gallery",
    "filename_pattern": QUICK_EXAMPLES,
    "reset_modules": ("matplotlib", _define_file),
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "notebook_extensions": set(),
    "abort_on_example_error": True,
}
