site_name: ebmt-torch
site_description: Example-based and statistical machine translation in PyTorch
use_directory_urls: false # so that site/index.html opens without a server
theme: {name: mkdocs, highlightjs: false} # Pygments colours the code, so nothing is fetched
exclude_docs: hooks/
not_in_nav: |
  /ebmt_torch/
  /examples/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - glossary.md
  - Modules:
      - modules.md
      - shipped-models.md
      - train-by-gradient.md
      - components.md
  - Experiments:
      - sweeps.md
      - reports.md
      - gpu.md
  - Networks:
      - adapt-a-network.md
      - train-a-network.md
      - features-in-your-network.md
      - prompts.md
      - encoders.md
  - Papers:
      - paper-collocations.md
      - paper-voice.md
      - paper-clauses.md
      - methods.md
  - Reference:
      - commands.md
      - keys.md
      - presets.md
      - built-in.md
      - classes.md
      - formats.md
      - languages.md
      - faithfulness.md
      - architecture.md
      - CHANGELOG.md
  - results.md

hooks:
  - docs/hooks/reference.py
  - docs/hooks/outside.py

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
