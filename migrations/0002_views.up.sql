-- Demand: every view as it came, and the totals from which plans are made.

-- The functions below keep this search path, whoever's statement runs them.
SELECT set_config('search_path', quote_ident(current_schema()) || ', pg_temp', true);

-- Anyone may INSERT or COPY into this table. It has no foreign keys, so views
-- may arrive before their PoP or title does. Its indexes compare bytes, which is
-- several times as fast as comparing in a locale.
CREATE TABLE view_event (
    viewed_at    timestamptz NOT NULL CHECK (viewed_at >= '0001-01-02Z' AND viewed_at < '9999-12-31Z'),
    pop_id       text COLLATE "C" NOT NULL,
    title_id     text COLLATE "C" NOT NULL,
    -- NULL, which is what COPY makes of an empty field, counts as the default.
    episode_id   text COLLATE "C" DEFAULT '',
    bitrate_kbps integer DEFAULT 0 CHECK (bitrate_kbps >= 0),
    bytes        bigint DEFAULT 0 CHECK (bytes >= 0),
    -- Access logs and appliances' reports sum up many requests in one row.
    views        bigint NOT NULL DEFAULT 1 CHECK (views >= 0),
    -- A longer row would not fit view_daily's index, and would stop the roll-up.
    CONSTRAINT ids_fit CHECK (greatest(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)
) PARTITION BY RANGE (viewed_at);
CREATE INDEX view_event_by_time ON view_event (viewed_at, pop_id);
CREATE INDEX view_event_by_title ON view_event (title_id, viewed_at, pop_id);

-- Takes the days that have no partition of their own, so that no timestamp is refused.
CREATE TABLE view_event_other PARTITION OF view_event DEFAULT;

-- Events that view_daily does not count yet. They get here in the transaction
-- that adds them and leave in the one that counts them, so each counts once
-- however late it commits. A high-water mark of times or ids would miss some.
CREATE TABLE view_pending (
    viewed_at    timestamptz NOT NULL,
    pop_id       text NOT NULL,
    title_id     text NOT NULL,
    episode_id   text NOT NULL,
    bitrate_kbps integer NOT NULL,
    bytes        bigint NOT NULL,
    views        bigint NOT NULL
);

-- Also tells listeners on late_views the first and last Unix second of the rows
-- that are over a minute old. It runs as its owner, so that a writer needs no
-- right but INSERT on view_event.
CREATE FUNCTION queue_view_events() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO view_pending
    SELECT viewed_at, pop_id, title_id, coalesce(episode_id, ''), coalesce(bitrate_kbps, 0), coalesce(bytes, 0), views
    FROM added;
    PERFORM pg_notify('late_views', floor(extract(epoch FROM min(viewed_at))) || ' ' || floor(extract(epoch FROM max(viewed_at))))
    FROM added WHERE viewed_at < statement_timestamp() - interval '1 minute'
    HAVING count(*) > 0;
    RETURN NULL;
END
$$;

-- On the parent alone, so that moving rows between partitions, or restoring a
-- dump, does not count them again.
CREATE TRIGGER queue_view_events AFTER INSERT ON view_event
REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION queue_view_events();

-- Demand by the PoP's local day: the imported total, plus the events.
CREATE TABLE view_daily (
    day          date NOT NULL,
    pop_id       text NOT NULL,
    title_id     text NOT NULL,
    episode_id   text NOT NULL DEFAULT '',
    bitrate_kbps integer NOT NULL DEFAULT 0 CHECK (bitrate_kbps >= 0),
    views        bigint NOT NULL CHECK (views >= 0),
    bytes        bigint NOT NULL DEFAULT 0 CHECK (bytes >= 0),
    -- The part that came from events, which an imported total leaves alone.
    event_views  bigint NOT NULL DEFAULT 0,
    event_bytes  bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (day, pop_id, title_id, episode_id, bitrate_kbps)
);

-- How far each file of events or access log has been counted.
CREATE TABLE imported_file (
    file_id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- A hash of the first record, by which the file is known under any name.
    head        bigint NOT NULL,
    name        text NOT NULL,
    fingerprint jsonb NOT NULL,
    -- Hashes of some runs of records, which show when another file repeats them.
    sketch      bigint[],
    imported_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX imported_file_by_head ON imported_file (head);
CREATE INDEX imported_file_by_sketch ON imported_file USING gin (sketch);

-- Lets the roll-up pass over a PoP with a bad zone, and count the others' views.
CREATE FUNCTION is_time_zone(name text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN now() AT TIME ZONE name IS NOT NULL;
EXCEPTION WHEN invalid_parameter_value OR feature_not_supported THEN
    RETURN false;
END
$$;

-- Keeps one absurd value from failing a sum for ever.
CREATE FUNCTION capped(n numeric) RETURNS bigint
LANGUAGE sql IMMUTABLE AS $$ SELECT least(n, 1e18)::bigint $$;
