site_name: gpucs
theme: readthedocs
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
nav:
  - index.md
  - Start: [tutorial.md, peers.md]
  - Instruments: [mri.md, ct.md, optics.md, examples.md]
  - Use: [choosing.md, objectives.md, operators.md, files.md, stacks.md, volumes.md, devices.md, reference.md]
  - Background: [benchmarks.md, papers.md, tables.md]
  - Contributing: [architecture.md, kernels.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            inherited_members: false
