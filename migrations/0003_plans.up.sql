-- Plans, and how far the fleet has got with them.

-- One attempt to plan one PoP's day.
CREATE TABLE run (
    run_id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pop_id      text NOT NULL REFERENCES pop ON DELETE CASCADE,
    day         date NOT NULL,
    started_at  timestamptz NOT NULL,
    finished_at timestamptz NOT NULL,
    outcome     text NOT NULL CHECK (outcome IN ('planned', 'held', 'failed', 'rolled_back', 'hot_fill')),
    detail      text NOT NULL DEFAULT ''
);
CREATE INDEX run_by_pop ON run (pop_id, day);

-- A desired state. Numbers count up within a PoP, and one plan is active.
CREATE TABLE plan (
    plan_id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pop_id            text NOT NULL REFERENCES pop ON DELETE CASCADE,
    plan_number       integer NOT NULL,
    day               date NOT NULL,
    run_id            bigint REFERENCES run ON DELETE SET NULL,
    state             text NOT NULL CHECK (state IN ('active', 'superseded', 'held', 'staged', 'rolled_back')),
    reason            text NOT NULL DEFAULT '',
    policy            text NOT NULL,
    planned_bytes     bigint NOT NULL,
    expected_hit_rate double precision NOT NULL,
    created_at        timestamptz NOT NULL,
    UNIQUE (pop_id, plan_number)
);
CREATE UNIQUE INDEX plan_one_active ON plan (pop_id) WHERE state = 'active';

-- What a plan puts on one appliance, in the order in which to fill it. Arrays,
-- because a row per rendition would be millions of rows a night.
CREATE TABLE plan_appliance (
    plan_id       bigint NOT NULL REFERENCES plan ON DELETE CASCADE,
    appliance_id  text NOT NULL,
    rendition_ids bigint[] NOT NULL,
    priorities    real[] NOT NULL,
    -- That many renditions at the head of the list are hot fills.
    hot_count     integer NOT NULL DEFAULT 0,
    PRIMARY KEY (plan_id, appliance_id)
);
-- Hashes do not compress, and trying is slow.
ALTER TABLE plan_appliance ALTER rendition_ids SET STORAGE EXTERNAL, ALTER priorities SET STORAGE EXTERNAL;

-- The active plan minus the inventory. No foreign keys: checking them would
-- take longer than planning.
CREATE TABLE pop_fill_queue (
    queue_id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    plan_id           bigint NOT NULL,
    pop_id            text NOT NULL,
    appliance_id      text NOT NULL,
    title_id          text NOT NULL,
    rendition_id      bigint NOT NULL,
    rendition_version text NOT NULL,
    size_bytes        bigint NOT NULL,
    bytes_done        bigint NOT NULL DEFAULT 0,
    -- Higher goes first.
    fill_priority     double precision NOT NULL,
    hot               boolean NOT NULL DEFAULT false,
    status            text NOT NULL DEFAULT 'pending'
        CHECK (status IN ('pending', 'in_progress', 'completed', 'failed', 'superseded', 'purged')),
    cause             text NOT NULL DEFAULT '',
    scheduled_at      timestamptz NOT NULL,
    started_at        timestamptz,
    completed_at      timestamptz
);
-- A failed fill is still wanted and is tried again, so its row stays open.
CREATE UNIQUE INDEX pop_fill_queue_open ON pop_fill_queue (appliance_id, rendition_id)
    WHERE status IN ('pending', 'in_progress', 'failed');
CREATE INDEX pop_fill_queue_by_plan ON pop_fill_queue (plan_id);

-- The inventory: what each appliance has reported to hold whole.
CREATE TABLE pop_cache_entry (
    appliance_id      text NOT NULL REFERENCES appliance ON DELETE CASCADE,
    rendition_id      bigint NOT NULL,
    pop_id            text NOT NULL,
    title_id          text NOT NULL,
    rendition_version text NOT NULL,
    size_bytes        bigint NOT NULL,
    cached_at         timestamptz NOT NULL,
    -- Every night reads the whole inventory, from this index alone.
    PRIMARY KEY (appliance_id, rendition_id) INCLUDE (rendition_version)
);
CREATE INDEX pop_cache_entry_by_title ON pop_cache_entry (title_id, pop_id);
