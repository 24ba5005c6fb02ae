version: "2"

run:
  timeout: 10m
  build-tags: [peers, chaos, compat, record]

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
            - "**/internal/metering/{aggregate,alert,margin,sampling,window}/*.go"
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
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests run the binaries they build, on their own files, with seeded randomness.
      - path: _test\.go
        linters: [gosec]
        text: "G(204|404|702|703)"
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
