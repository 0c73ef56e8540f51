site_name: zkjax
site_description: Inflated, deflated and truncated count models in JAX

theme:
  name: material
  font: false # The site fetches nothing from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [site.css]
watch: [zkjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true # The fields of a result often need none.
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - getting-started.md
  - Guide:
      - models.md
      - fitting.md
      - regression.md
      - formulas.md
      - effects.md
      - surveys.md
      - random-effects.md
      - joint.md
      - hard-regressions.md
      - count-matrices.md
      - inference.md
      - choosing-methods.md
      - plots.md
      - studies.md
      - own-methods.md
      - study-results.md
      - scale.md
      - devices.md
      - first-calls.md
      - command-line.md
      - files.md
      - adding-a-base.md
      - coming-from.md
  - Background:
      - mathematics.md
      - papers.md
      - performance.md
      - limits.md
      - architecture.md
  - API reference:
      - Overview: api.md
      - reference/models.md
      - reference/data.md
      - reference/fitting.md
      - reference/fits.md
      - reference/joint.md
      - reference/tests.md
      - reference/plots.md
      - reference/studies.md
