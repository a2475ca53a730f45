site_name: lightning_mirror
site_description: Which inputs of a time-series model matter, at a false discovery rate you choose
use_directory_urls: false
strict: true
theme:
  name: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Your own script: existing-scripts.md
  - Forecasting libraries: libraries.md
  - Several devices: ddp.md
  - Command line: command-line.md
  - Tables and series: tables.md
  - The linear path: linear.md
  - Reading a result: report.md
  - Lags and families: lags.md
  - Can I trust it?: trust.md
  - What to expect: benchmarks.md
  - Measurements: measurements.md
  - Method: method.md
  - Options and formats: reference.md
  - API: api.md
  - Upgrading: upgrading.md
  - Glossary: glossary.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            docstring_section_style: list
            docstring_options:
              warnings: false
