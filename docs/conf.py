"""The site's settings. `make docs` builds it."""

import logging
import warnings
from importlib import metadata

logging.getLogger("aosim").setLevel(logging.WARNING)  # the theme turns every notice on
warnings.filterwarnings("ignore", "CuPy is installed")  # by the tests, where there is no card

project = "aosim"
release = metadata.version("aosim")
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
default_role = "literal"
highlight_language = "text"
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "capture_repr": (),
    "image_srcset": ["2x"],
}
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # for 100 columns
html_title = "aosim"
html_show_copyright = False
html_static_path = ["style"]
html_css_files = ["tables.css"]
