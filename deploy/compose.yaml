# A control plane and one appliance on one host; see docs/deployment.md.
name: cacheadvisor

x-advisor: &advisor
  image: cacheadvisor
  pull_policy: never
  environment:
    ADVISOR_DATABASE_URL: postgres://advisor:${POSTGRES_PASSWORD:?choose a password}@postgres/advisor
    ADVISOR_KAFKA_BROKERS: kafka:9092
    ADVISOR_TOKEN: ${ADVISOR_TOKEN:?choose a secret}

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17}
    restart: unless-stopped
    environment:
      POSTGRES_USER: advisor
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 60

  kafka:
    image: ${KAFKA_IMAGE:-apache/kafka:4.1.0}
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: [kafka:/var/lib/kafka/data]

  migrate:
    <<: *advisor
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        GO_IMAGE: ${GO_IMAGE:-golang:1.26}
        BASE_IMAGE: ${BASE_IMAGE:-scratch}
    command: [advisor, migrate]
    depends_on:
      postgres: { condition: service_healthy }

  advisor:
    <<: *advisor
    restart: unless-stopped
    command: [advisor, serve, --listen, ":8470"]
    ports: ["127.0.0.1:8470:8470"]
    volumes: ["${INPUTS:-./inputs}:/inputs:ro"]
    depends_on:
      migrate: { condition: service_completed_successfully }
      kafka: { condition: service_started }

  # Start this separately, once the fleet is imported and the appliance has a token.
  filler:
    profiles: [appliance]
    image: cacheadvisor
    pull_policy: never
    restart: unless-stopped
    command: [filler, run, --appliance, "${APPLIANCE:-}", --store, /store, --origin, "${ORIGIN:-}", --listen, ":8471"]
    environment:
      ADVISOR_URL: http://advisor:8470
      ADVISOR_KAFKA_BROKERS: kafka:9092
      ADVISOR_TOKEN: ${APPLIANCE_TOKEN:-}
    ports: ["127.0.0.1:8471:8471"]
    # With the inputs mounted, ORIGIN may be a folder among them.
    volumes: [store:/store, "${INPUTS:-./inputs}:/inputs:ro"]

volumes:
  postgres:
  kafka:
  store:
