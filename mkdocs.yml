site_name: nstagger
theme:
  name: readthedocs
  highlightjs: false
nav:
  - The method: index.md
  - Tutorial: tutorial.md
  - Your own equation: equations.md
  - Gallery: gallery.md
  - Your own FNO: drop-in.md
  - Solvers: solvers.md
  - Training: training.md
  - Problems: problems.md
  - Flow around obstacles: channel.md
  - The live wind tunnel: live.md
  - Data files: data.md
  - Networks and ops: models.md
  - Installation and back ends: backends.md
  - GPUs: gpu.md
  - Results: results.md
  - API reference: api.md
  - Development: development.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python, .]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
