version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usetesting
    - wastedassign
  settings:
    # Imports point down the table of wings in docs/internals/architecture.md. Tests may import anything.
    depguard:
      rules:
        base:
          list-mode: lax
          files: ["${config-path}/internal/base/**", "!$test"]
          allow:
            - github.com/spillway-db/spillway/internal/base
          deny: &others
            - {pkg: github.com/spillway-db/spillway, desc: see the wing's doc.go}
        model:
          list-mode: lax
          files: ["${config-path}/partition/**", "${config-path}/metadata/**", "!$test"]
          allow:
            - github.com/spillway-db/spillway/internal/base
            - github.com/spillway-db/spillway/partition
            - github.com/spillway-db/spillway/metadata
          deny: *others
        storage:
          list-mode: lax
          files: ["${config-path}/internal/storage/**", "!$test"]
          allow:
            - github.com/spillway-db/spillway/internal/base
            - github.com/spillway-db/spillway/partition
            - github.com/spillway-db/spillway/metadata
            - github.com/spillway-db/spillway/internal/storage
          deny: *others
        cluster:
          list-mode: lax
          files: ["${config-path}/internal/cluster/**", "!$test"]
          allow:
            - github.com/spillway-db/spillway/internal/base
            - github.com/spillway-db/spillway/partition
            - github.com/spillway-db/spillway/metadata
            - github.com/spillway-db/spillway/internal/cluster
          deny: *others
        access:
          list-mode: lax
          files: ["${config-path}/internal/access/**", "!$test"]
          allow:
            - github.com/spillway-db/spillway/internal/base
            - github.com/spillway-db/spillway/partition
            - github.com/spillway-db/spillway/metadata
            - github.com/spillway-db/spillway/internal/access
          deny: *others
        query:
          list-mode: lax
          files: ["${config-path}/internal/query/**", "!$test"]
          allow:
            - github.com/spillway-db/spillway/internal/base
            - github.com/spillway-db/spillway/partition
            - github.com/spillway-db/spillway/metadata
            - github.com/spillway-db/spillway/internal/query
          deny: *others
        below-service:
          files: ["${config-path}/journal/**", "${config-path}/overflow/**", "${config-path}/loadbalancer/**", "${config-path}/client/**", "!$test"]
          deny:
            - {pkg: github.com/spillway-db/spillway/internal/service, desc: it is a higher wing}
        below-api:
          files: ["${config-path}/journal/**", "${config-path}/overflow/**", "${config-path}/loadbalancer/**", "${config-path}/client/**", "${config-path}/internal/service/**", "!$test"]
          deny:
            - {pkg: github.com/spillway-db/spillway/internal/api, desc: it is a higher wing}
        below-assembly:
          files: ["${config-path}/journal/**", "${config-path}/overflow/**", "${config-path}/loadbalancer/**", "${config-path}/client/**", "${config-path}/internal/service/**", "${config-path}/internal/api/**", "!$test"]
          deny:
            - {pkg: github.com/spillway-db/spillway/internal/node, desc: it is a higher wing}
            - {pkg: github.com/spillway-db/spillway/sim, desc: it is a higher wing}
        below-tools:
          files: ["${config-path}/journal/**", "${config-path}/overflow/**", "${config-path}/loadbalancer/**", "${config-path}/client/**", "${config-path}/internal/service/**", "${config-path}/internal/api/**", "${config-path}/internal/node/**", "${config-path}/sim/**", "!$test", "!${config-path}/sim/internal/calibrate/**"]
          deny:
            - {pkg: github.com/spillway-db/spillway/internal/tools, desc: it is a higher wing}
        outside-tests:
          files: ["$all", "!$test", "!${config-path}/internal/testing/**"]
          deny:
            - {pkg: github.com/spillway-db/spillway/internal/testing, desc: only tests may link it}
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,*testing.B,testing.TB"
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: var-naming
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
run:
  timeout: 20m
  build-tags:
    - clients
    - long
    - released
  allow-serial-runners: true
