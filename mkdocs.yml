site_name: cfisac-ray
site_description: An emulator of cell-free ISAC networks with a metered fronthaul

# With these two settings and no web fonts, site/index.html opens from the disk, with no network.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]
hooks: [docs_tools/site.py]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Overview: index.md
  - Getting started:
      - install.md
      - first-study.md
      - concepts.md
  - Guides:
      - plugins.md
      - learning.md
      - scenarios.md
      - compare.md
      - results.md
      - channel-files.md
      - clusters.md
  - Models:
      - radio.md
      - fronthaul.md
      - sensing.md
      - uplink.md
      - roles.md
      - algorithms.md
      - assumptions.md
  - Notes:
      - notes/bound.md
      - notes/stripe.md
  - Reference:
      - node-api.md
      - reference-keys.md
      - reference-protocols.md
      - reference-commands.md
      - reference-python.md
  - The project:
      - changelog.md
      - development.md
      - contributing.md
