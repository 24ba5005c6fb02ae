version: "2"

run:
  timeout: 10m
  build-tags: [peers, chaos]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errname
    - errorlint
    - gocritic
    - gosec
    - intrange
    - misspell
    - nilerr
    - nilnesserr
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - thelper
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign
  settings:
    gosec:
      excludes:
        - G104 # errcheck covers it.
        - G115 # Conversions between integer sizes are deliberate in exact arithmetic.
        - G304 # Opening the files that the user names is the job.
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests run the binaries they build, on their own files, with seeded randomness.
      - path: _test\.go
        linters: [gosec]
        text: "G(204|404|702|703)"

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/headroom-metering/headroom]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
