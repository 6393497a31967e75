site_name: teusqa_jax
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], include_source: true, cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            inherited_members: [status, to_dict]
            show_bases: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - glossary.md
      - cli.md
  - Plan a study:
      - planning.md
      - noise.md
      - subjects.md
      - slices.md
  - Choose a sequence:
      - sequences.md
      - budget.md
      - physics.md
      - any-sequence.md
  - Improve a scan, and play it:
      - design.md
      - trajectories.md
      - pulseq.md
  - Get maps from data:
      - images.md
      - methods-from-files.md
      - raw-data.md
      - smoothing.md
      - warnings.md
  - Bring your own:
      - estimators.md
      - models.md
      - gallery.md
      - encodings.md
      - jax.md
  - Notebooks:
      - notebooks/1_predict.ipynb
      - notebooks/2_verify.ipynb
      - notebooks/3_design.ipynb
      - notebooks/4_own_model.ipynb
      - notebooks/5_raw_to_maps.ipynb
      - notebooks/6_which_sequence.ipynb
      - notebooks/7_to_the_scanner.ipynb
      - notebooks/8_spokes_and_smoothing.ipynb
      - notebooks/9_gradients.ipynb
      - notebooks/10_variable_density.ipynb
  - Reference:
      - api.md
      - conventions.md
      - files.md
      - method.md
      - compression.md
  - Evidence:
      - paper.md
      - benchmarks.md
      - studies.md
  - Contribute:
      - architecture.md
      - development.md
