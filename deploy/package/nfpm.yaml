# deploy/package.sh gives this file to nfpm, which runs in the folder where the files are staged.
name: cacheadvisor
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: Cache Advisor project
license: Apache-2.0
description: |-
  Fills video caches off-peak with what tomorrow's viewers will want
  advisor forecasts demand and plans what each PoP should hold. filler fills
  and purges an existing nginx, Varnish or Traffic Server, or its own store.
recommends: [ca-certificates]
umask: 0o022

contents:
  - { src: programs/*, dst: /usr/bin/ }
  - { src: systemd/*, dst: /usr/lib/systemd/system/ }
  - { src: share, dst: /usr/share/cacheadvisor, type: tree }
  - { src: doc, dst: /usr/share/doc/cacheadvisor, type: tree }
  - { src: man/*, dst: /usr/share/man/man1/ }
  - { src: bash/*, dst: /usr/share/bash-completion/completions/ }
  - { src: fish/*, dst: /usr/share/fish/vendor_completions.d/ }
  - { src: zsh/*, dst: /usr/share/zsh/vendor-completions/, packager: deb }
  - { src: zsh/*, dst: /usr/share/zsh/site-functions/, packager: rpm }
  - { dst: /etc/cacheadvisor, type: dir, file_info: { mode: 0o755 } }
  # The settings hold secrets. An upgrade never replaces a file that was edited.
  - src: settings/*
    dst: /etc/cacheadvisor/
    type: config|noreplace
    file_info: { mode: 0o640, group: cacheadvisor }

scripts:
  preinstall: scripts/before-install.sh
  postinstall: scripts/after-install.sh
  preremove: scripts/before-remove.sh

overrides:
  deb:
    # Only 'advisor demo' and 'advisor stack' use a Postgres on the same machine.
    suggests: [postgresql]
  rpm:
    depends: [shadow-utils]
deb:
  predepends: [passwd]
