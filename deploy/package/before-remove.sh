#!/bin/sh
# This also runs during an upgrade. On removal, dpkg passes 'remove' and rpm passes 0.
# The data in /var/lib and in Postgres is never touched.
set -e
if [ "$1" = remove ] || [ "$1" = 0 ]; then
  if [ -d /run/systemd/system ]; then
    systemctl disable --now advisor.service filler.service filler-warm.service
  fi
fi
