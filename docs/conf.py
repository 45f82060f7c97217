"""Sphinx's settings for `make docs`."""

import builtins
import inspect
from pathlib import Path
from pkgutil import resolve_name

from numpydoc.docscrape import NumpyDocString
from numpydoc.xref import DEFAULT_LINKS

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
numpydoc_show_class_members = numpydoc_class_members_toctree = False
numpydoc_xref_param_type, numpydoc_xref_ignore = True, "all"
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | CLASSES  # those would link to other sites


def _listed(cls, section):
    entries = NumpyDocString(inspect.getdoc(cls))[section]
    return [name.strip() for entry in entries for name in (entry.name or entry.type).split(",")]


autosummary_context = {
    "public_methods": {path: _listed(resolve_name(path), "Methods") for path in CLASSES.values()}
}

# numpydoc would show a property's own short docstring in place of what its class says of it.
for cls in map(resolve_name, CLASSES.values()):
    for name in _listed(cls, "Attributes"):
        if hasattr(type(member := inspect.getattr_static(cls, name, None)), "__get__"):
            member.__doc__ = ""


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
    "min_reported_time": 3600,
    "show_signature": False,
    "notebook_extensions": set(),
    "abort_on_example_error": True,
}
