site_name: flmmar
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.footer, content.code.copy, search.highlight]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            inherited_members: true
            members_order: source
            merge_init_into_class: true
extra:
  polyfills: [iframe-worker/shim/index.js]
extra_css: [katex/katex.min.css, site.css]
extra_javascript: [katex/katex.min.js, site.js]
