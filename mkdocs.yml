# `mkdocs serve` shows the manual, and `mkdocs build` writes it to build/site.
site_name: dsubmod
site_description: Submodular data selection at any size, on Dask
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages work from a folder, without a server
exclude_docs: "*.py"
hooks: [docs/hooks.py]
watch: [dsubmod]

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - How-to guides:
      - A batch to label: guides/label.md
      - A coreset under a token budget: guides/token-budget.md
      - More items like these: guides/similar.md
      - Leaks into a test set: guides/leaks.md
      - A nightly job on Slurm: guides/nightly.md
      - Run Submodlib programs: submodlib.md
  - Reference:
      - Python API: api.md
      - Command line: command-line.md
      - Functions: functions.md
      - Options: options.md
      - Files: files.md
      - Text: text.md
      - Deduplicating and extracting: curation.md
      - Reports: reports.md
      - Effort: effort.md
      - Certify: certify.md
      - Workflows: workflows.md
      - Clusters: clusters.md
      - Stored formats: formats.md
      - Platforms: platforms.md
  - Explanation:
      - Scaling: scaling.md
      - Failures: failures.md
      - Results on real data: examples.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # its fonts would come from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source, so that nothing has to be compiled
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            line_length: 80
