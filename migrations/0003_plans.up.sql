-- Plans, and how far the fleet has got with them.

-- The operator's word on a title, which overrides the forecast.
CREATE TABLE pin (
    title_id text NOT NULL REFERENCES title,
    -- '' for every PoP. A PoP's own row wins over that one.
    pop_id   text NOT NULL DEFAULT '',
    kind     text NOT NULL CHECK (kind IN ('pin', 'exclude')),
    -- The last day to which it applies; NULL for no end.
    last_day date,
    note     text NOT NULL DEFAULT '',
    PRIMARY KEY (title_id, pop_id)
);

-- The journal: each attempt to plan a PoP's day, and each later change to its plan.
CREATE TABLE run (
    run_id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pop_id      text NOT NULL REFERENCES pop ON DELETE CASCADE,
    day         date NOT NULL,
    started_at  timestamptz NOT NULL,
    outcome     text NOT NULL CHECK (outcome IN ('planned', 'staged', 'held', 'failed', 'rolled_back', 'hot_fill')),
    -- 0 if the run made no plan.
    plan_number integer NOT NULL,
    detail      text NOT NULL DEFAULT ''
);
CREATE INDEX run_by_pop ON run (pop_id, run_id);

-- A desired state. Numbers count up within a PoP, and one plan is active.
CREATE TABLE plan (
    plan_id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pop_id            text NOT NULL REFERENCES pop ON DELETE CASCADE,
    plan_number       integer NOT NULL,
    day               date NOT NULL,
    state             text NOT NULL CHECK (state IN ('active', 'superseded', 'held', 'staged', 'rolled_back')),
    reason            text NOT NULL DEFAULT '',
    policy            text NOT NULL,
    planned_bytes     bigint NOT NULL,
    expected_hit_rate double precision NOT NULL,
    created_at        timestamptz NOT NULL,
    -- When it last became active.
    activated_at      timestamptz,
    -- The number of the nightly plan that a hot fill amends; a nightly plan's own.
    night_number      integer NOT NULL,
    -- The number of the plan that a rollback returns to; 0 if there is none.
    fallback_number   integer NOT NULL DEFAULT 0,
    -- What a hot fill took from its budget.
    hot_bytes         bigint NOT NULL DEFAULT 0,
    -- How a canary's plan has fared; '' if it was not tried out.
    trial             text NOT NULL DEFAULT '' CHECK (trial IN ('', 'running', 'passed', 'failed')),
    -- A digest of all that a nightly plan was made from but the inventory, and
    -- the database's own time when that was read.
    input_digest      text NOT NULL DEFAULT '',
    inputs_read_at    timestamptz,
    UNIQUE (pop_id, plan_number)
);
CREATE INDEX plan_by_day ON plan (day, pop_id);
CREATE INDEX plan_in_rollout ON plan (day) WHERE state = 'staged' OR trial = 'running';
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
-- take longer than planning. An open row always belongs to the active plan.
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
CREATE INDEX pop_fill_queue_open_by_title ON pop_fill_queue (title_id)
    WHERE status IN ('pending', 'in_progress', 'failed');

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

-- Each title's place in plan_forecast.records, for good.
CREATE TABLE title_slot (
    title_id text PRIMARY KEY,
    slot     integer NOT NULL UNIQUE
);

-- What a nightly plan expected of each title, and what it did about it. Records
-- have a fixed size and are stored uncompressed, so that reading one title's
-- touches a page or two. db/forecasts.go has their layout.
CREATE TABLE plan_forecast (
    plan_id  bigint PRIMARY KEY REFERENCES plan ON DELETE CASCADE,
    format   smallint NOT NULL,
    ranked   integer NOT NULL,
    cut_off  double precision NOT NULL,
    verdicts text[] NOT NULL,
    records  bytea NOT NULL
);
ALTER TABLE plan_forecast ALTER records SET STORAGE EXTERNAL;
