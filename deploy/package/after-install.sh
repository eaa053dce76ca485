#!/bin/sh
# No service is enabled or started, because none can run before it has settings.
# After an upgrade, those that were running are restarted.
set -e
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload
  systemctl --no-block try-restart advisor.service filler.service filler-warm.service
fi
