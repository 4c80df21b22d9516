"""The site. From the project's root: sphinx-build -W -c docs . site"""

import inspect
import shutil

import calme

project, release, author = "calme", calme.__version__, "The calme project"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "NEWS.md",
    "data/README.md",
    "docs/*.md",
    "vignettes/*.md",
]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_class_signature = "separated"
napoleon_use_rtype = False
html_theme, html_title = "furo", f"calme {release}"
html_static_path, html_css_files = ["_static"], ["tables.css"]
html_show_copyright = html_copy_source = False

CONTENTS = {
    "Start": ["docs/choosing", "docs/formulas", "docs/data", "docs/from_r"],
    "Corrections": ["docs/spline", "docs/adjustment", "docs/measurement_error"],
    "Models": [
        f"docs/{name}"
        for name in (
            "lm",
            "glm",
            "cox",
            "lme",
            "gplmm",
            "vcm",
            "joint_glm",
            "joint_cox",
        )
    ],
    "Results": ["docs/output", "docs/after_the_fit"],
    "Vignettes": ["vignettes/*"],
    "Evidence": ["docs/validation", "docs/performance", "docs/limits", "docs/citing"],
    "Reference": ["docs/api", "data/README", "NEWS", "docs/developing"],
}


def contents():
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n"
        + "\n".join(pages)
        + "\n```\n"
        for caption, pages in CONTENTS.items()
    )


def reference():
    """Each public name, under its module."""
    parts = []
    for module in (calme, calme.results, calme.datasets, calme.simulate):
        members = {name: getattr(module, name) for name in module.__all__}
        directives = [
            directive(f"{module.__name__}.{name}", member)
            for name, member in sorted(
                members.items(), key=lambda m: inspect.isclass(m[1])
            )
            if not inspect.ismodule(member)
        ]
        parts.append(
            f"\n## {module.__name__}\n\n```{{eval-rst}}\n"
            + "\n".join(directives)
            + "```\n"
        )
    return "".join(parts)


def directive(name, member):
    if not inspect.isclass(member):
        return f".. autofunction:: {name}\n"
    if issubclass(member, Exception):
        return f".. autoexception:: {name}\n"
    options = [":members:", ":exclude-members: __init__, __new__"]
    if issubclass(member, calme.results.Fit | calme.results.Summary):
        options.append(":inherited-members:")
    return "\n   ".join([f".. autoclass:: {name}", *options]) + "\n"


def complete(_, page, source):
    """Add what only the site can show, so that the pages stay plain Markdown."""
    source[0] += {root_doc: contents, "docs/api": reference}.get(page, str)()


def add_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
