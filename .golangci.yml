version: "2"

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-keys-type
        - name: error-return
        - name: errorf
        - name: exported
          arguments: [disable-checks-on-methods, disable-stuttering-check]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
    # Imports run one way: cmd, offline, control or appliance, shared. Tests may
    # reach across, to try one side against the real other.
    depguard:
      rules:
        product:
          list-mode: lax
          files: ["!$test", "!**/internal/testenv/**", "!${config-path}/test/**"]
          deny:
            - { pkg: cacheadvisor/internal/testenv, desc: only tests may use it }
        shared:
          list-mode: lax
          files: ["**/internal/shared/**", "!$test"]
          allow: [cacheadvisor/internal/shared]
          deny:
            - { pkg: cacheadvisor, desc: shared packages import only each other }
            - { pkg: github.com/jackc, desc: all SQL lives in db }
        appliance:
          list-mode: lax
          files: ["**/internal/appliance/**", "**/cmd/filler/**", "!$test"]
          allow: [cacheadvisor/internal/appliance, cacheadvisor/internal/shared, cacheadvisor/internal/ingest/logline]
          deny:
            - { pkg: cacheadvisor, desc: the appliance side imports only itself and shared and logline }
            - { pkg: github.com/jackc, desc: appliances never reach the database }
        control:
          list-mode: lax
          files: ["**/internal/control/**", "!$test"]
          deny:
            - { pkg: cacheadvisor/internal/appliance, desc: the two sides meet only in shared }
            - { pkg: cacheadvisor/internal/offline, desc: offline tools build on the control side }
            - { pkg: github.com/jackc, desc: all SQL lives in db }
        ingest:
          list-mode: lax
          files: ["**/internal/ingest/**", "!$test"]
          deny:
            - { pkg: cacheadvisor/internal/appliance, desc: the control side and the offline tools build on ingest }
            - { pkg: cacheadvisor/internal/control, desc: the control side and the offline tools build on ingest }
            - { pkg: cacheadvisor/internal/offline, desc: the control side and the offline tools build on ingest }
            - { pkg: github.com/jackc, desc: all SQL lives in db }
        logline:
          list-mode: lax
          files: ["**/internal/ingest/logline/**", "**/internal/ingest/value/**", "!$test"]
          allow: [cacheadvisor/internal/ingest/value, cacheadvisor/internal/shared]
          deny:
            - { pkg: cacheadvisor, desc: appliances use logline so it must stay a leaf }
        db:
          list-mode: lax
          files: ["${config-path}/db/**", "!$test"]
          deny:
            - { pkg: cacheadvisor/internal/appliance, desc: db imports only shared and pure types }
            - { pkg: cacheadvisor/internal/control, desc: db imports only shared and pure types }
            - { pkg: cacheadvisor/internal/offline, desc: db imports only shared and pure types }
        pure:
          list-mode: lax
          files: ["${config-path}/forecast/**", "${config-path}/fillplan/**", "!$test"]
          deny:
            - { pkg: cacheadvisor/db, desc: forecast and fillplan do no I/O }
            - { pkg: cacheadvisor/internal/appliance, desc: forecast and fillplan do no I/O }
            - { pkg: cacheadvisor/internal/control, desc: forecast and fillplan do no I/O }
            - { pkg: cacheadvisor/internal/offline, desc: forecast and fillplan do no I/O }
            - { pkg: log, desc: forecast and fillplan do no I/O }
            - { pkg: net, desc: forecast and fillplan do no I/O }
            - { pkg: os, desc: forecast and fillplan do no I/O }
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go
        linters: [errcheck]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [cacheadvisor]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
