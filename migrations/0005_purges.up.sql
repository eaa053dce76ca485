-- Purges, their acknowledgements, and who may do what.

-- One row. Taking the next number locks it until the commit, so numbers become
-- visible in order, which a sequence does not promise.
CREATE TABLE purge_counter (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    seq      bigint NOT NULL
);
INSERT INTO purge_counter VALUES (true, 0);

-- Rows are never pruned: they are the record of a takedown, and what tells a
-- replayed event from a new purge.
CREATE TABLE cache_purge_directive (
    purge_id   text PRIMARY KEY,
    -- The number of the latest statement: acceptance, amendment or revocation.
    seq        bigint NOT NULL,
    title_id   text NOT NULL DEFAULT '',
    prefix     text COLLATE "C" NOT NULL DEFAULT '',
    path       text COLLATE "C" NOT NULL DEFAULT '',
    reason     text NOT NULL CHECK (reason IN ('takedown', 'reencode', 'abuse')),
    issued_by  text NOT NULL,
    issued_at  timestamptz NOT NULL,
    expires_at timestamptz,
    revoked_at timestamptz,
    revoked_by text NOT NULL DEFAULT '',
    file_count integer NOT NULL DEFAULT 0,
    CONSTRAINT one_target CHECK ((title_id <> '')::int + (prefix <> '')::int + (path <> '')::int = 1)
);
CREATE INDEX cache_purge_directive_by_time ON cache_purge_directive (issued_at);

-- The paths under a purged title or prefix, or the old versions of a re-encode.
CREATE TABLE purge_file (
    purge_id text NOT NULL REFERENCES cache_purge_directive,
    path     text COLLATE "C" NOT NULL,
    -- '' for every version.
    tag      text NOT NULL,
    PRIMARY KEY (purge_id, path, tag)
);
CREATE INDEX purge_file_by_path ON purge_file (path);

-- Renditions that a purge leaves nothing of, so that the planner need not read segments.
CREATE TABLE purge_rendition (
    purge_id          text NOT NULL REFERENCES cache_purge_directive,
    rendition_id      bigint NOT NULL,
    rendition_version text NOT NULL,
    PRIMARY KEY (purge_id, rendition_id, rendition_version)
);

-- A row for each appliance that existed when the purge was accepted.
CREATE TABLE purge_ack (
    purge_id        text NOT NULL REFERENCES cache_purge_directive,
    appliance_id    text NOT NULL,
    acknowledged_at timestamptz,
    PRIMARY KEY (purge_id, appliance_id)
);
CREATE INDEX purge_ack_due ON purge_ack (appliance_id) WHERE acknowledged_at IS NULL;

-- Identifies a file's content as well as the catalogue can.
CREATE FUNCTION file_tag(sha256 text, md5 text, size_bytes bigint) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN sha256 <> '' THEN 'sha256:' || sha256 WHEN md5 <> '' THEN 'md5:' || md5 ELSE 'size:' || size_bytes::text END
$$;

CREATE FUNCTION purges_in_force(at timestamptz) RETURNS SETOF cache_purge_directive
LANGUAGE sql STABLE AS $$
    SELECT * FROM cache_purge_directive WHERE revoked_at IS NULL AND (expires_at IS NULL OR expires_at > at)
$$;

-- The renditions whose current version must not be planned or filled.
CREATE FUNCTION purged_renditions(at timestamptz) RETURNS TABLE (rendition_id bigint)
LANGUAGE sql STABLE AS $$
    SELECT r.rendition_id
    FROM purges_in_force(at) d JOIN rendition r USING (title_id)
    WHERE d.reason <> 'reencode'
    UNION
    SELECT r.rendition_id
    FROM purges_in_force(at) d
    JOIN purge_rendition p USING (purge_id)
    JOIN rendition r USING (rendition_id, rendition_version)
$$;

-- Each appliance with its health. One is fit to serve unless it says otherwise,
-- has missed three reports, or has owed an acknowledgement for a minute.
CREATE FUNCTION appliance_status(at timestamptz) RETURNS TABLE (
    appliance_id text, pop_id text, url text, capacity_bytes bigint, draining boolean,
    reported_at timestamptz, serving boolean, load double precision, connections integer, max_connections integer,
    stored_bytes bigint, free_bytes bigint, problem text, purges_due bigint, unfit text
) LANGUAGE sql STABLE AS $$
    SELECT a.appliance_id, a.pop_id, a.url, a.capacity_bytes, a.draining,
        h.reported_at, coalesce(h.serving, false), coalesce(h.load, 0), coalesce(h.connections, 0), coalesce(h.max_connections, 0),
        coalesce(h.stored_bytes, 0), coalesce(h.free_bytes, 0), coalesce(h.problem, ''), coalesce(due.purges, 0),
        CASE
            WHEN due.since <= at - interval '60 seconds' THEN 'behind on a purge'
            WHEN h.reported_at IS NULL THEN 'never reported'
            WHEN h.reported_at < at - interval '30 seconds' THEN 'silent'
            WHEN NOT h.serving THEN 'not serving'
            ELSE ''
        END
    FROM appliance a
    LEFT JOIN appliance_health h USING (appliance_id)
    LEFT JOIN (
        SELECT k.appliance_id, count(*) AS purges, min(d.issued_at) AS since
        FROM purge_ack k JOIN purges_in_force(at) d USING (purge_id)
        WHERE k.acknowledged_at IS NULL
        GROUP BY k.appliance_id
    ) due USING (appliance_id)
$$;

-- Only a token's hash is kept.
CREATE TABLE credential (
    name         text PRIMARY KEY CHECK (name <> ''),
    role         text NOT NULL CHECK (role IN ('read', 'write', 'appliance')),
    appliance_id text NOT NULL DEFAULT '',
    token_sha256 bytea NOT NULL UNIQUE,
    created_at   timestamptz NOT NULL,
    CONSTRAINT appliance_only_for_its_role CHECK ((role = 'appliance') = (appliance_id <> ''))
);
