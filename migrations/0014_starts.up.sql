-- Plans that hold only the start of a rendition, the forecast that goes to the
-- appliances, and counts of plays.

-- For each of rendition_ids, the bytes of its start to hold, or 0 for all of it.
-- The array is empty if every rendition is planned whole.
ALTER TABLE plan_appliance ADD start_bytes bigint[] NOT NULL DEFAULT '{}', ALTER start_bytes SET STORAGE EXTERNAL;

-- The planned start, or 0 for the whole rendition. size_bytes is what the
-- appliance will hold when the fill is done, so it is the size of that start.
ALTER TABLE pop_fill_queue ADD start_bytes bigint NOT NULL DEFAULT 0;

-- The planned start that the entry satisfies, or 0 for the whole rendition.
-- size_bytes is what is really held. It may be less, because an appliance holds
-- whole files and the planner does not know their sizes.
ALTER TABLE pop_cache_entry
    ADD start_bytes bigint NOT NULL DEFAULT 0,
    DROP CONSTRAINT pop_cache_entry_pkey,
    ADD PRIMARY KEY (appliance_id, rendition_id) INCLUDE (rendition_version, start_bytes);

-- What a nightly plan assumed. Its hot fills share the row.
CREATE TABLE plan_outlook (
    plan_id               bigint PRIMARY KEY REFERENCES plan ON DELETE CASCADE,
    format                smallint NOT NULL,
    -- The plays expected of each rendition. internal/sqlstore/outlook.go has the layout.
    renditions            bytea NOT NULL,
    -- The share of viewers who reach each twentieth of a rendition.
    reach                 double precision[] NOT NULL,
    -- The PoP's recent misses; 0 if they were not known.
    p95_bytes_per_second  double precision NOT NULL,
    mean_bytes_per_second double precision NOT NULL,
    price_per_mbps        double precision NOT NULL,
    price_per_gb          double precision NOT NULL
);
ALTER TABLE plan_outlook ALTER renditions SET STORAGE EXTERNAL;

ALTER TABLE pop_traffic ADD plays bigint NOT NULL DEFAULT 0;

-- For fillers that report bytes and no plays: the share of an episode that has
-- been counted as a play and not served yet. Losing a row costs one play.
CREATE UNLOGGED TABLE open_play (
    appliance_id text NOT NULL REFERENCES appliance ON DELETE CASCADE,
    -- A hash of the viewer's PoP, the title and the episode.
    episode_key  bigint NOT NULL,
    unwatched    numeric NOT NULL,
    seen_at      timestamptz NOT NULL,
    PRIMARY KEY (appliance_id, episode_key)
);
