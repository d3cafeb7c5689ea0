"""Sphinx settings. Each build writes the tables of measured figures from their CSV files."""

import shutil
import sys
from pathlib import Path

import wsurv

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent))

from benchmarks import page as benchmark_page  # noqa: E402
from validation import page as validation_page  # noqa: E402

project = "wsurv"
release = wsurv.__version__
author = "the wsurv developers"
copyright = f"2026, {author}"

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_tables", "_templates", "lessons"]
default_role = "code"

# Each name in api.rst gets a page in api/, from one of these templates. The members of a class come
# from dir(), which wsurv/core/public.py limits to the public ones.
templates_path = ["_templates"]
autosummary_generate = ["api.rst"]
shutil.rmtree(DOCS / "api", ignore_errors=True)
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
numpydoc_show_class_members = False

# The examples that draw figures are doctests too. Any file that they save goes to _build/saved.
plot_include_source = True
plot_formats = [("png", 130)]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_working_directory = str(DOCS / "_build" / "saved")
Path(plot_working_directory).mkdir(parents=True, exist_ok=True)

sphinx_gallery_conf = {
    "examples_dirs": "lessons",
    "gallery_dirs": "course",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "ignore_repr_types": r"matplotlib\.",
}

html_theme = "furo"
html_title = "wsurv"
html_static_path = ["_static"]
html_css_files = ["manual.css"]

(DOCS / "_tables").mkdir(exist_ok=True)
for name, text in (validation_page.tables() | benchmark_page.tables()).items():
    (DOCS / "_tables" / f"{name}.rst").write_text(text, encoding="utf-8")
(DOCS / "_tables" / "paper.csv").write_text(validation_page.paper_csv(), encoding="utf-8")
