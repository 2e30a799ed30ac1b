"""MkDocs' hooks. They add the pages that lie outside docs/ and the reference, and set the equations as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import sparsevl_jax as svl
from sparsevl_jax import numpyro, sklearn

ROOT = Path(__file__).resolve().parents[1]
# Links as they read in the repository, and in the site.
MOVED = {"docs/": "", "../docs/": "", "../benchmarks/README.md": "benchmarks.md", "../notebooks/": "notebooks/"}
MEMBERS = {"Posterior": "true", "Dynamic": "[states]"}  # those of other classes are not public
OPENING = """# Reference

The examples take `import jax`, `import jax.numpy as jnp`, `import numpy as np` and `import sparsevl_jax as svl`
for granted. The estimators come from `sparsevl_jax.sklearn`, and the functions for NumPyro from `sparsevl_jax.numpyro`.
"""


def _reference():
    parts = [OPENING]
    sections = {"Functions and classes": svl, "The catalogue": svl.catalogue, "Plots": svl.plots}
    sections |= {"NumPyro": numpyro, "Estimators": sklearn}
    for title, module in sections.items():
        parts.append(f"## {title}\n")
        for name in sorted((name for name in module.__all__ if name not in ("plots", "catalogue")), key=str.lower):
            options = f"{{heading_level: 3, members: {MEMBERS.get(name, 'false')}}}".replace(", members: true", "")
            parts.append(f"::: {module.__name__}.{name}\n    options: {options}\n")
    return "\n".join(parts)


def on_files(files, config):
    for name, path in {"index.md": ROOT / "README.md", "benchmarks.md": ROOT / "benchmarks" / "README.md"}.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    for path in [*ROOT.glob("notebooks/*.ipynb"), ROOT / "CITATION.cff"]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown, **_):
    for old, new in MOVED.items():
        markdown = markdown.replace(f"]({old}", f"]({new}")
    return markdown


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the site loads nothing from elsewhere."""

    def as_mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', as_mathml, content, flags=re.DOTALL)
