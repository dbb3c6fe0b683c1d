# `python -m docs.site` copies this file into build/, beside the pages that it gathers there.
site_name: jaxpur
site_description: Plan entanglement purification, with exact yields from a finite pool.
docs_dir: pages
site_dir: site
use_directory_urls: false
extra_css: [style.css]
extra:
  generator: false

theme:
  font: false # Web fonts would come from another host.
  icon:
    logo: lucide/link
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
    - toc.follow

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options:
              warnings: false # One line may describe several arguments.
            docstring_section_style: list
            extensions: [docs.site.reference:AsMarkdown]
            line_length: 90
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start here: index.md
  - The best rate:
      - From a link to a plan: best-rate.md
      - Protocols: protocols.md
      - Block codes: codes.md
      - "Notebook: a first plan": notebooks/1-first-plan.md
      - "Notebook: block codes": notebooks/4-codes.md
  - What a pool can promise:
      - The exact yield: pools.md
      - The best plan for a pool: optimiser.md
      - Schedules: schedules.md
      - Distributions and sampling: distributions.md
  - Real hardware:
      - Noisy gates: noise.md
      - Time and decay: timing.md
      - Repeater chains: chains.md
      - Measured states: measured-states.md
      - Keys, sources and drift: keys-and-sources.md
      - "Notebook: what to improve": notebooks/5-hardware.md
      - "Notebook: a repeater chain": notebooks/6-chains.md
  - Gradients:
      - Differentiating with JAX: gradients.md
      - "Notebook: gradients": notebooks/3-gradients.md
  - Sweeps:
      - Running a sweep: sweeps.md
      - Plots: plots.md
      - GPUs and clusters: devices.md
      - "Notebook: a sweep": notebooks/2-sweep.md
  - Reference:
      - Conventions: conventions.md
      - Command line: command-line.md
      - Python:
          - All public names: reference.md
          - Links: reference/links.md
          - Menus: reference/menus.md
          - Plans: reference/plans.md
          - A finite pool: reference/a-finite-pool.md
          - Repeater chains: reference/repeater-chains.md
          - Sweeps and plots: reference/sweeps-and-plots.md
      - The paper: paper.md
  - How it works:
      - First calls: first-calls.md
      - Performance: performance.md
      - Numerical method: numerics.md
      - Architecture: architecture.md
