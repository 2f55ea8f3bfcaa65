# The manual as a site. `make docs` builds it into site/, which opens without a server.
site_name: fracdiff-homog
site_description: Time-fractional diffusion in periodic media, with FEniCSx
use_directory_urls: false
hooks:
  - scripts/site_hooks.py
watch:
  - README.md
  - CONTRIBUTING.md
  - demos
  - fracdiff_homog

# Any warning fails the build, and so CI.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Paths are from the root of the repository: see scripts/site_hooks.py.
nav:
  - Overview: README.md
  - Start:
      - docs/installation.md
      - demos/README.md
      - docs/glossary.md
      - docs/upgrading.md
  - Find κ*:
      - docs/media.md
      - docs/pores.md
      - docs/scans.md
      - docs/meshes.md
  - Forecast:
      - docs/experiments.md
      - docs/flow.md
      - docs/spectra.md
      - docs/nonlinear.md
      - docs/forms.md
      - docs/accuracy.md
      - docs/uncertainty.md
      - docs/models.md
  - Fit:
      - docs/fitting.md
      - docs/data-files.md
  - Check:
      - docs/method.md
      - docs/validation.md
      - docs/performance.md
  - Look up:
      - docs/case-file.md
      - docs/commands.md
      - docs/api.md
      - docs/reference.md
      - docs/long-runs.md
  - Change the code:
      - CONTRIBUTING.md

theme:
  name: readthedocs
  highlightjs: false # It would be loaded from another host. Pygments colours the code instead.
extra_css:
  - docs/site.css

markdown_extensions:
  - tables
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  # The star in κ*(x) and the underscore in χ_j start no emphasis.
  - pymdownx.betterem:
      smart_enable: all
  # The same anchors as on a git host, which keeps Greek letters.
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false
