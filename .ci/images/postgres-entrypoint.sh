#!/bin/bash
set -eu
export PATH=/usr/lib/postgresql/current/bin PGDATA=/var/lib/postgresql/data
user=${POSTGRES_USER:-postgres}
if [[ ! -e $PGDATA/PG_VERSION ]]; then
  echo "$POSTGRES_PASSWORD" >/tmp/password
  initdb --no-sync --encoding UTF8 --locale C --username "$user" --pwfile /tmp/password --auth scram-sha-256
  echo 'host all all all scram-sha-256' >>$PGDATA/pg_hba.conf
  [[ $user == postgres ]] || postgres --single postgres <<<"CREATE DATABASE $user"
fi
exec "${@:-postgres}" -c listen_addresses='*' -c unix_socket_directories= -c jit=off
