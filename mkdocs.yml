site_name: torchpds
theme: readthedocs
nav:
  - index.md
  - layers.md
  - networks.md
  - watching.md
  - graphs.md
  - reconstructor.md
  - noise.md
  - pictures.md
  - imaging.md
  - scanners.md
  - preconditioning.md
  - balancing.md
  - solving.md
  - training.md
  - copy-number.md
  - distributed.md
  - recipes.md
  - theory.md
  - extending.md
  - performance.md
  - speed.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            merge_init_into_class: true
            members_order: __all__
            filters: ["!^_"]
            inherited_members: [fractions]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
markdown_extensions: [tables, fenced_code]
validation: {anchors: warn, omitted_files: warn}
