#!/bin/bash
set -eu
export PATH=/usr/lib/postgresql/current/bin PGDATA=/tmp/data
echo "$POSTGRES_PASSWORD" >/tmp/password
initdb --no-sync --encoding UTF8 --locale C --username postgres --pwfile /tmp/password --auth scram-sha-256
echo 'host all all all scram-sha-256' >>$PGDATA/pg_hba.conf
exec "$@" -c listen_addresses='*' -c unix_socket_directories= -c jit=off
