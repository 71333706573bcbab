site_name: jaxdd
site_description: Differentiable two-dimensional discrete dislocation dynamics
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a disk
strict: true
hooks: [scripts/site_hooks.py]
watch: [jaxdd, notebooks, README.md]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true, inline_syntax: []}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Home: index.md
  - Begin here:
      - tutorial.md
      - choosing.md
  - Simulating:
      - model.md
      - relax.md
      - dynamics.md
      - mechanisms.md
      - crystals.md
      - hardening.md
      - surfaces.md
      - specimens.md
      - screws.md
      - anisotropy.md
      - units.md
      - gradients.md
      - extending.md
  - Studies:
      - analysis.md
      - barriers.md
      - fields.md
      - calibration.md
      - campaigns.md
      - gpu.md
      - command-line.md
      - files.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md
  - Notebooks:
      - notebooks/first-relaxation.md
      - notebooks/ensembles.md
      - notebooks/avalanches.md
      - notebooks/crystal.md
      - notebooks/hardening-and-creep.md
      - notebooks/smaller-is-stronger.md
      - notebooks/gradient-checks.md
      - notebooks/inverse-design.md
      - notebooks/strain-map.md
      - notebooks/calibration.md
      - notebooks/placing-obstacles.md
      - notebooks/shape-of-a-void.md
      - notebooks/paper-comparison.md
  - Reference:
      - Overview: reference.md
      - reference/systems.md
      - reference/cells-and-media.md
      - reference/runs.md
      - reference/results.md
      - reference/protocols.md
      - reference/methods.md
      - reference/mechanisms.md
      - reference/analysis.md
      - reference/calibration.md
      - reference/figures.md
      - reference/files.md
      - reference/base-classes.md
      - reference/types.md
  - upgrading.md
  - developing.md
