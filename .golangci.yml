version: "2"

run:
  timeout: 10m
  build-tags: [peers, chaos, compat, record, en16931]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocritic
    - gosec
    - intrange
    - lll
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
    - wrapcheck
  settings:
    # Imports run one way: cmd -> services -> internal -> pkg.
    depguard:
      rules:
        pkg:
          files: ["**/pkg/**", "!$test"]
          deny:
            - {pkg: github.com/headroom-metering/headroom/internal, desc: pkg is public and stands alone}
            - {pkg: github.com/headroom-metering/headroom/services, desc: pkg is public and stands alone}
        services:
          files: ["**/internal/**", "**/services/**", "!**/cmd/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/headroom-metering/headroom/services, desc: only cmd starts services}
          # The compiler keeps each of these to its own service.
          allow:
            - github.com/headroom-metering/headroom/services/agent/internal
            - github.com/headroom-metering/headroom/services/console/internal
            - github.com/headroom-metering/headroom/services/meter/internal
            - github.com/headroom-metering/headroom/services/notifier/internal
        deployment:
          files: ["**/internal/**", "!**/internal/deployment/**", "!**/internal/embedded/**", "!**/cmd/**", "!$test"]
          deny:
            - {pkg: github.com/headroom-metering/headroom/internal/deployment, desc: take just the parts that you need}
        core:
          files: ["**/internal/core/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/headroom-metering/headroom, desc: core imports only core}
          allow:
            - github.com/headroom-metering/headroom/internal/core
        rules-do-no-io:
          files:
            - "**/internal/core/**"
            - "**/internal/metering/{aggregate,alert,margin,sampling,warning,window}/*.go"
            - "**/internal/billing/{credit,rating,images/maintenance}/*.go"
            - "**/internal/market/book/*.go"
            - "!$test"
          deny:
            - {pkg: github.com/headroom-metering/headroom/internal/platform, desc: rules do no I/O}
            - {pkg: github.com/nats-io, desc: rules do no I/O}
            - {pkg: github.com/ClickHouse, desc: rules do no I/O}
            - {pkg: net, desc: rules do no I/O}
            - {pkg: os, desc: rules do no I/O}
        naive:
          files: ["**/internal/sim/naive/**"]
          deny:
            - {pkg: github.com/headroom-metering/headroom, desc: the model must share no code with the product}
    lll:
      line-length: 120
      tab-width: 4
    gosec:
      excludes:
        - G104 # errcheck covers it.
        - G115 # Conversions between integer sizes are deliberate in exact arithmetic.
        - G304 # Opening the files that the user names is the job.
    nolintlint:
      require-explanation: true
      require-specific: true
    # An error says what was being done by the time that it leaves one of our packages. So one
    # from outside is wrapped where it comes in, and one of our own needs nothing more to be passed on.
    wrapcheck:
      ignore-package-globs:
        - github.com/headroom-metering/headroom/*
        # These name the operation and the path themselves.
        - os
        - path/filepath
        # These make an error, or hand back one of ours.
        - github.com/cenkalti/backoff/v4
        - github.com/danielgtaylor/huma/v2
        - golang.org/x/sync/errgroup
      extra-ignore-sigs: ["(context.Context).Err(", "cmp.Or[", "(net/http.ResponseWriter).Write(", "(io.Reader).Read(", "huma/v2.NewError"]
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests run the binaries they build, on their own files, with seeded randomness.
      - path: _test\.go
        linters: [gosec]
        text: "G(204|404|702|703)"
      # A test's own failure says where it was. The readers add the file and the line to every error as it leaves.
      - path: _test\.go|^e2e/|^tools/|^internal/ingest/(files|jsonscan)/
        linters: [wrapcheck]
      # A struct tag can't be broken over lines.
      - linters: [lll]
        source: "`(json|query|path|header):\""

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/headroom-metering/headroom]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
