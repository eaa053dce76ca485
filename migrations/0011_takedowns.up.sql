-- Purges that start later or hold in one region, signatures, and what lets a
-- purge or a report go on while a plan or an import is being committed.

SELECT set_config('search_path', quote_ident(current_schema()) || ', pg_temp', true);

-- Rises with each import of files.
CREATE TABLE catalog_generation (
    only_row   boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    generation bigint NOT NULL
);
INSERT INTO catalog_generation VALUES (true, 0);

ALTER TABLE cache_purge_directive
    -- NULL for a purge that is in force from its acceptance.
    ADD starts_at timestamptz,
    -- '' for every PoP.
    ADD region text NOT NULL DEFAULT '',
    -- The generation of the catalogue from which its files were listed.
    ADD catalog_generation bigint NOT NULL DEFAULT 0,
    DROP CONSTRAINT cache_purge_directive_reason_check,
    ADD CONSTRAINT known_reason CHECK (reason IN ('takedown', 'reencode', 'abuse', 'embargo'));

-- A restored database uses numbers again. The stamp is new with each change, so a
-- reader that finds the stamp that it knows has missed nothing.
ALTER TABLE purge_counter ADD stamp uuid NOT NULL DEFAULT gen_random_uuid();

-- The purges that are in force, or will be.
CREATE FUNCTION purges_standing(at timestamptz) RETURNS SETOF cache_purge_directive
LANGUAGE sql STABLE AS $$
    SELECT * FROM cache_purge_directive WHERE revoked_at IS NULL AND (expires_at IS NULL OR expires_at > at)
$$;

CREATE OR REPLACE FUNCTION purges_in_force(at timestamptz) RETURNS SETOF cache_purge_directive
LANGUAGE sql STABLE AS $$
    SELECT * FROM purges_standing(at) WHERE starts_at IS NULL OR starts_at <= at
$$;

-- The renditions whose current version must not be planned or filled anywhere.
CREATE OR REPLACE FUNCTION purged_renditions(at timestamptz) RETURNS TABLE (rendition_id bigint)
LANGUAGE sql STABLE AS $$
    SELECT r.rendition_id
    FROM purges_in_force(at) d JOIN rendition r USING (title_id)
    WHERE d.reason NOT IN ('reencode', 'embargo') AND d.region = ''
    UNION
    SELECT r.rendition_id
    FROM purges_in_force(at) d
    JOIN purge_rendition p USING (purge_id)
    JOIN rendition r USING (rendition_id, rendition_version)
    WHERE d.reason <> 'embargo' AND d.region = ''
$$;

-- As before, except that an acknowledgement is owed only from a purge's start.
CREATE OR REPLACE FUNCTION appliance_status(at timestamptz) RETURNS TABLE (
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
        SELECT k.appliance_id, count(*) AS purges, min(greatest(d.issued_at, d.starts_at)) AS since
        FROM purge_ack k JOIN purges_in_force(at) d USING (purge_id)
        WHERE k.acknowledged_at IS NULL
        GROUP BY k.appliance_id
    ) due USING (appliance_id)
$$;

-- The advisor's signing key and each appliance's are derived from this secret.
CREATE TABLE signing_secret (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    secret   bytea NOT NULL
);
INSERT INTO signing_secret
VALUES (true, sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())));

-- The appliances that have signed a report. Their unsigned reports are rejected.
CREATE TABLE signing_appliance (
    appliance_id text PRIMARY KEY REFERENCES appliance ON DELETE CASCADE ON UPDATE CASCADE
);

-- Reports of fills that arrived while their appliance's plan was being committed.
CREATE TABLE deferred_report (
    appliance_id text NOT NULL REFERENCES appliance ON DELETE CASCADE ON UPDATE CASCADE,
    report_seq   bigint NOT NULL,
    report       text NOT NULL,
    PRIMARY KEY (appliance_id, report_seq)
);

-- Every appliance has a revision from the start. A reader can skip a row that
-- is locked, but it would have to wait for one that is being inserted.
CREATE FUNCTION add_appliance_revisions() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO appliance_revision SELECT appliance_id, 0 FROM added ON CONFLICT DO NOTHING;
    RETURN NULL;
END
$$;
CREATE TRIGGER add_appliance_revisions AFTER INSERT ON appliance
REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION add_appliance_revisions();
INSERT INTO appliance_revision SELECT appliance_id, 0 FROM appliance ON CONFLICT DO NOTHING;

-- Whether Kafka has refused the event. Such events are retried apart from the others.
-- A purge's row now has an empty payload: the purge is read as it stands when it is sent.
ALTER TABLE outbox ADD refused boolean NOT NULL DEFAULT false;

-- Identifies the topic and the last record read, so that a topic which was made
-- anew or has lost its end is not taken for the old one. See bus.Position.
ALTER TABLE topic_offset ADD mark text NOT NULL DEFAULT '';

-- Advisors answer appliances from memory. These tell them to read again now, and
-- not at their next look.
CREATE FUNCTION notify_advisors() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('outbox', 'change');
    RETURN NULL;
END
$$;
CREATE TRIGGER notify_advisors AFTER INSERT OR UPDATE OR DELETE ON pop FOR EACH STATEMENT EXECUTE FUNCTION notify_advisors();
CREATE TRIGGER notify_advisors AFTER INSERT OR UPDATE OR DELETE ON appliance FOR EACH STATEMENT EXECUTE FUNCTION notify_advisors();
CREATE TRIGGER notify_advisors AFTER INSERT OR UPDATE OR DELETE ON rendition FOR EACH STATEMENT EXECUTE FUNCTION notify_advisors();
CREATE TRIGGER notify_advisors AFTER INSERT OR UPDATE OR DELETE ON live_event FOR EACH STATEMENT EXECUTE FUNCTION notify_advisors();
CREATE TRIGGER notify_advisors AFTER INSERT OR UPDATE OR DELETE ON credential FOR EACH STATEMENT EXECUTE FUNCTION notify_advisors();
