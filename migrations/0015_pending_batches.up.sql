-- Events that the advisor has written and view_daily does not count yet. It is to the
-- advisor's own writes what view_pending is to everyone else's. A row holds many events
-- of one PoP, and the nth item of each array belongs to the nth event. That costs half
-- as much as a row for each event, which would double the time of an import.
CREATE TABLE view_pending_batch (
    pop_id       text NOT NULL,
    is_sum       boolean NOT NULL,
    viewed_at    timestamptz[] NOT NULL,
    title_id     text[] NOT NULL,
    episode_id   text[] NOT NULL,
    bitrate_kbps integer[] NOT NULL,
    bytes        bigint[] NOT NULL,
    views        bigint[] NOT NULL
) WITH (toast_tuple_target = 8160);

-- The rows last only until the next roll-up, so compressing them is not worth the time.
ALTER TABLE view_pending_batch
    ALTER viewed_at SET STORAGE EXTERNAL, ALTER title_id SET STORAGE EXTERNAL, ALTER episode_id SET STORAGE EXTERNAL,
    ALTER bitrate_kbps SET STORAGE EXTERNAL, ALTER bytes SET STORAGE EXTERNAL, ALTER views SET STORAGE EXTERNAL;
