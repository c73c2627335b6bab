site_name: stjax
site_description: Capacitated spatiotemporal matching in JAX
site_dir: out/site
use_directory_urls: false  # so that the pages open straight from the disk
exclude_docs: |
  /site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would need the network
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # the options of `solve` come as keywords
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - For planners:
      - tutorial-planner.md
      - inputs.md
      - rules.md
      - commands.md
      - report.md
      - config.md
      - files.md
      - toronto.md
  - Features:
      - bookings.md
      - resources.md
      - targets.md
      - access.md
      - policies.md
      - budget.md
      - siting.md
      - scenarios.md
      - online.md
      - compare.md
      - sweeps.md
  - For researchers:
      - tutorial-researcher.md
      - method.md
      - derivatives.md
      - noise.md
      - paper.md
  - Gallery:
      - Overview: gallery.md
      - examples/planning.md
      - examples/first_solve.md
      - examples/sensitivities.md
      - examples/buying_capacity.md
      - examples/uncertain_demand.md
      - examples/learning_a_cost.md
      - examples/sharing_stock.md
      - examples/booking_online.md
      - examples/sweeping.md
      - examples/choosing_stations.md
  - Python reference:
      - Overview: api.md
      - stjax: reference/stjax.md
      - stjax.build: reference/stjax.build.md
      - stjax.plot: reference/stjax.plot.md
      - stjax.analysis: reference/stjax.analysis.md
      - stjax.theory: reference/stjax.theory.md
      - stjax.io: reference/stjax.io.md
  - Speed and scale:
      - performance.md
      - devices.md
      - limits.md
  - Help:
      - troubleshooting.md
      - glossary.md
  - For contributors:
      - contributing.md
      - architecture.md
