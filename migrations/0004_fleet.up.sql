-- What passes between the advisor and the appliances.

-- Events waiting for Kafka, written in the transaction that causes them.
CREATE TABLE outbox (
    outbox_id  bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- The PoP whose fill topic takes the event; NULL for the purge topic.
    pop_id     text,
    key        text NOT NULL,
    payload    text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);

-- Rises whenever an appliance should fetch its plan again.
CREATE TABLE appliance_revision (
    appliance_id text PRIMARY KEY REFERENCES appliance ON DELETE CASCADE,
    revision     bigint NOT NULL
);

-- The newest report of each appliance.
CREATE TABLE appliance_health (
    appliance_id    text PRIMARY KEY REFERENCES appliance ON DELETE CASCADE,
    report_seq      bigint NOT NULL,
    -- The last report that touched the inventory; steering reloads it when this moves.
    inventory_seq   bigint NOT NULL DEFAULT 0,
    reported_at     timestamptz,
    serving         boolean NOT NULL DEFAULT false,
    load            double precision NOT NULL DEFAULT 0,
    connections     integer NOT NULL DEFAULT 0,
    max_connections integer NOT NULL DEFAULT 0,
    stored_bytes    bigint NOT NULL DEFAULT 0,
    free_bytes      bigint NOT NULL DEFAULT 0,
    revision        bigint NOT NULL DEFAULT 0,
    problem         text NOT NULL DEFAULT ''
);

-- What viewers really got, by the minute.
CREATE TABLE pop_traffic (
    pop_id                 text NOT NULL,
    minute                 timestamptz NOT NULL,
    requests               bigint NOT NULL,
    hit_bytes              bigint NOT NULL,
    not_planned_bytes      bigint NOT NULL,
    not_filled_bytes       bigint NOT NULL,
    holder_unhealthy_bytes bigint NOT NULL,
    PRIMARY KEY (pop_id, minute)
);
CREATE INDEX pop_traffic_by_minute ON pop_traffic (minute);

-- Where to resume reading the purge and status topics.
CREATE TABLE topic_offset (
    topic       text NOT NULL,
    partition   integer NOT NULL,
    next_offset bigint NOT NULL,
    PRIMARY KEY (topic, partition)
);

-- Messages that could not be used, set aside so that they block nothing.
CREATE TABLE rejected_event (
    topic        text NOT NULL,
    partition    integer NOT NULL,
    kafka_offset bigint NOT NULL,
    written_at   timestamptz NOT NULL,
    cause        text NOT NULL,
    -- The start of the message.
    payload      text NOT NULL,
    rejected_at  timestamptz NOT NULL,
    PRIMARY KEY (topic, partition, kafka_offset, written_at)
);
CREATE INDEX rejected_event_by_time ON rejected_event (rejected_at);
