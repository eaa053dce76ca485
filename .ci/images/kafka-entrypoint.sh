#!/bin/bash
set -eu
# KAFKA_NODE_ID=1 becomes node.id=1.
for variable in "${!KAFKA_@}"; do
  name=${variable#KAFKA_}
  name=${name,,}
  echo "${name//_/.}=${!variable}"
done >/tmp/server.properties

# The quick compiler and the serial collector leave the cores to the tests.
java=(/java/bin/java -Xmx768m -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -cp '/kafka/*')
"${java[@]}" kafka.tools.StorageTool format --ignore-formatted --cluster-id Y2FjaGVhZHZpc29yLWNpMQ --config /tmp/server.properties
exec "${java[@]}" kafka.Kafka /tmp/server.properties
