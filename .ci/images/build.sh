#!/usr/bin/env bash
# build.sh DIR writes DIR/postgres.tar and DIR/kafka.tar, two root file systems
# for 'docker import'. They are made of this machine's Debian packages and of
# Maven's artifacts, because CI cannot pull images. Each answers to the same
# variables as the official image that it stands in for.
set -euo pipefail

out=$(realpath "$1")
here=$(dirname "$(realpath "$0")")
kafka_version=4.1.2

# copy ROOT PATH... copies files and trees into ROOT, with the libraries that they load.
copy() {
  local root=$1
  shift
  find -L "$@" -type f >"$out/files"
  { grep -E '/bin/|\.so$' "$out/files" | grep -v -E 'llvmjit|awt|splash|font|sound' | xargs ldd 2>/dev/null || true; } |
    awk '/^\t.*\(0x/ && $(NF-1) ~ /^\// { print $(NF-1) }' >"$out/libraries"
  mkdir -p "$root"
  sort -u "$out/files" "$out/libraries" | tar -c --dereference --hard-dereference -T - 2>/dev/null | tar -x -C "$root"
}

# pack ROOT ENTRYPOINT adds what every image needs, and archives ROOT.
pack() {
  copy "$1" /bin/sh /bin/bash
  install -m 755 "$2" "$1/entrypoint"
  install -d -m 1777 "$1/tmp"
  install -D -m 644 /dev/stdin "$1/etc/passwd" <<<'service:x:1000:1000::/tmp:/bin/sh'
  tar -c -f "$1.tar" -C "$1" .
  rm -r "$1"
}

postgres=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -1 | cut -d/ -f5)
copy "$out/postgres" "/usr/lib/postgresql/$postgres"/{bin/initdb,bin/postgres,bin/pg_isready,lib/*.so} \
  "/usr/share/postgresql/$postgres" /usr/share/zoneinfo
ln -s "$postgres" "$out/postgres/usr/lib/postgresql/current"
install -d "$out/postgres/usr/bin"
ln -s ../lib/postgresql/current/bin/pg_isready "$out/postgres/usr/bin"
install -d -o 1000 -m 700 "$out/postgres/var/lib/postgresql/data"
pack "$out/postgres" "$here/postgres-entrypoint.sh"
"/usr/lib/postgresql/$postgres/bin/postgres" --version | awk '{ print $3 }' >"$out/postgres.version"

java=$(echo /usr/lib/jvm/java-17-openjdk-*)
copy "$out/kafka" "$java"/{bin/java,conf,lib}
ln -s "$java" "$out/kafka/java"
mvn --batch-mode --quiet --file "$here/pom.xml" -Dkafka.version=$kafka_version \
  org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies \
  -DincludeScope=runtime -DoutputDirectory="$out/kafka/kafka"
install -d -o 1000 "$out/kafka/var/lib/kafka/data"
pack "$out/kafka" "$here/kafka-entrypoint.sh"
echo $kafka_version >"$out/kafka.version"
