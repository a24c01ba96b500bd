# `make docs` builds the site in build/site. website/hooks.py adds the pages to it.
site_name: mrci
site_description: Regression and prediction intervals for data with gaps
docs_dir: website/static
site_dir: build/site
use_directory_urls: false  # So that the site also opens from a folder.
strict: true
hooks: [website/hooks.py]
watch: [README.md, docs, mrci, vignettes]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: README.md
  - Start:
      - Which call do I need?: docs/choosing.md
      - A look at the gaps: docs/missingness.md
      - The baseline table: docs/describe.md
      - Working models: docs/working-models.md
      - Formulas and columns: docs/formulas.md
  - Your data:
      - Gaps in covariates: docs/covariates.md
      - Dropout over visits: docs/visits.md
      - Surveys and sites: docs/surveys.md
      - Treatment effects: docs/treatment.md
      - Ratings, choices and counts: docs/responses.md
      - Times to an event: docs/survival.md
  - Your results:
      - Means, contrasts and tipping points: docs/answers.md
      - Estimands: docs/estimands.md
      - Prediction intervals: docs/intervals.md
      - Sets of classes: docs/sets.md
      - Diagnostics: docs/diagnostics.md
      - Tables and plots: docs/reports.md
  - Notebooks:
      - vignettes/01_getting_started.md
      - vignettes/02_actg175.md
      - vignettes/03_simulation_study.md
      - vignettes/04_beyond_least_squares.md
      - vignettes/05_trial_with_dropout.md
      - vignettes/06_observational_treatment.md
  - Coming from:
      - mice and MMRM: docs/other-methods.md
      - MultiRobust: docs/multirobust.md
      - An earlier release: docs/upgrading.md
  - Look-up:
      - Reference: docs/reference.md
      - The method: docs/method.md
      - Thresholds: docs/thresholds.md
      - Replicating the paper: docs/replication.md
      - Architecture: docs/architecture.md
  - Measurements:
      - What to expect: docs/measurements.md
      - Coefficients: docs/measured/coefficients.md
      - Scattered gaps: docs/measured/every-cell.md
      - Visits: docs/measured/visits.md
      - Small trials: docs/measured/small-trials.md
      - Surveys: docs/measured/surveys.md
      - Treatments: docs/measured/treatment.md
      - Other responses: docs/measured/responses.md
      - Times to an event: docs/measured/survival.md
      - Means and estimands: docs/measured/answers.md
      - Intervals: docs/measured/intervals.md
      - Rows with gaps, and sets: docs/measured/deployment.md
      - Warnings: docs/measured/warnings.md
      - Printed output: docs/measured/output.md
      - The paper's study: docs/measured/replication.md
      - Speed: docs/measured/speed.md
