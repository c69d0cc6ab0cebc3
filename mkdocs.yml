site_name: bistable-dl
site_description: Train and compare single-trial EEG and MEG decoders.
site_dir: build/docs
strict: true
use_directory_urls: false  # so that the pages open straight from the disk
exclude_docs: "*.py"
hooks: [docs/generated_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]

nav:
  - Overview: index.md
  - Tutorials:
      - your-own-data.md
      - your-own-network.md
  - Data:
      - formats.md
      - data.md
      - simulation.md
  - Models:
      - models.md
      - training.md
      - optimizers.md
      - acceleration.md
      - new-subjects.md
      - wavelets.md
  - Running:
      - configuration.md
      - protocols.md
      - sweeps.md
      - logging.md
  - Results:
      - results.md
      - report.md
      - audit.md
      - decoders.md
  - The papers:
      - papers.md
      - analyses.md
      - monitor.md
  - The project:
      - performance.md
      - architecture.md
      - development.md
