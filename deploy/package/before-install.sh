#!/bin/sh
# The account outlives the package, because it owns the data.
set -e
getent group cacheadvisor >/dev/null || groupadd --system cacheadvisor
getent passwd cacheadvisor >/dev/null ||
  useradd --system --gid cacheadvisor --no-create-home --home-dir /var/lib/cacheadvisor --shell /usr/sbin/nologin cacheadvisor
