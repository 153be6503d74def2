site_name: jaxactin
site_dir: build/site
strict: true
use_directory_urls: false # so that the paths of images hold in the repository too
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://unpkg.com/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorial-washout.md
      - tutorial-bulk.md
      - tutorial-comparison.md
      - tutorial-derivatives.md
      - tutorial-posterior.md
  - How to:
      - simulating.md
      - sweeps.md
      - derivatives.md
      - fitting.md
      - planning.md
      - fit-curves.md
      - fit-caps.md
      - systematic-errors.md
      - gpus.md
  - Reference:
      - api.md
      - files.md
      - glossary.md
      - references.md
  - Explanation:
      - model.md
      - methods.md
      - fit-mathematics.md
      - validation.md
      - calibration.md
      - performance.md
      - architecture.md
