# `make docs` builds the manual into out/manual. `mkdocs serve` shows it, with its search.
site_name: hpcpta
site_dir: out/manual
strict: true
hooks: [scripts/site_hooks.py]
plugins: [search]
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

extra_css: [manual.css]

markdown_extensions:
  - sane_lists
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - install.md
      - from-enterprise.md
      - glossary.md
  - Data and models:
      - run-file.md
      - data.md
      - par-and-tim.md
      - noise-models.md
      - noise.md
      - points.md
      - refusals.md
  - Running:
      - outputs.md
      - limits.md
      - cluster.md
      - report.md
      - python.md
  - Analyses:
      - detection.md
      - free-spectrum.md
      - studies.md
  - Reference:
      - reference/commands.md
      - reference/run-file.md
      - reference/python.md
  - Method and checks:
      - method.md
      - published.md
      - paper.md
      - performance.md
  - The project:
      - changelog.md
      - developing.md
