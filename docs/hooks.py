"""For MkDocs: the README is the first page, and the reference must have every public name."""

import importlib
import inspect
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

PUBLIC = "gpucs", "gpucs.instruments", "gpucs.io", "gpucs.methods", "gpucs.operators"
PUBLIC += ("gpucs.priors",)


def on_files(files, config):
    text = (Path(config.docs_dir).parent / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))


def on_post_build(config):
    page = (Path(config.site_dir) / "reference.html").read_text("utf-8")
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            thing, anchor = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.ismodule(thing) and f'id="{anchor}"' not in page:
                raise PluginError(f"The reference lacks {anchor}; give it a docstring.")
