-- pg_dump of a database that the first release's advisor migrated, imported into and planned.
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.appliance_status(at timestamp with time zone) RETURNS TABLE(appliance_id text, pop_id text, url text, capacity_bytes bigint, draining boolean, reported_at timestamp with time zone, serving boolean, load double precision, connections integer, max_connections integer, stored_bytes bigint, free_bytes bigint, problem text, purges_due bigint, unfit text)
    LANGUAGE sql STABLE
    AS $$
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
CREATE FUNCTION public.capped(n numeric) RETURNS bigint
    LANGUAGE sql IMMUTABLE
    AS $$ SELECT least(n, 1e18)::bigint $$;
CREATE FUNCTION public.file_tag(sha256 text, md5 text, size_bytes bigint) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT CASE WHEN sha256 <> '' THEN 'sha256:' || sha256 WHEN md5 <> '' THEN 'md5:' || md5 ELSE 'size:' || size_bytes::text END
$$;
CREATE FUNCTION public.is_time_zone(name text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN now() AT TIME ZONE name IS NOT NULL;
EXCEPTION WHEN invalid_parameter_value OR feature_not_supported THEN
    RETURN false;
END
$$;
CREATE FUNCTION public.purged_renditions(at timestamp with time zone) RETURNS TABLE(rendition_id bigint)
    LANGUAGE sql STABLE
    AS $$
    SELECT r.rendition_id
    FROM purges_in_force(at) d JOIN rendition r USING (title_id)
    WHERE d.reason <> 'reencode'
    UNION
    SELECT r.rendition_id
    FROM purges_in_force(at) d
    JOIN purge_rendition p USING (purge_id)
    JOIN rendition r USING (rendition_id, rendition_version)
$$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.cache_purge_directive (
    purge_id text NOT NULL,
    seq bigint NOT NULL,
    title_id text DEFAULT ''::text NOT NULL,
    prefix text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    path text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    reason text NOT NULL,
    issued_by text NOT NULL,
    issued_at timestamp with time zone NOT NULL,
    expires_at timestamp with time zone,
    revoked_at timestamp with time zone,
    revoked_by text DEFAULT ''::text NOT NULL,
    file_count integer DEFAULT 0 NOT NULL,
    CONSTRAINT cache_purge_directive_reason_check CHECK ((reason = ANY (ARRAY['takedown'::text, 'reencode'::text, 'abuse'::text]))),
    CONSTRAINT one_target CHECK ((((((title_id <> ''::text))::integer + ((prefix <> ''::text))::integer) + ((path <> ''::text))::integer) = 1))
);
CREATE FUNCTION public.purges_in_force(at timestamp with time zone) RETURNS SETOF public.cache_purge_directive
    LANGUAGE sql STABLE
    AS $$
    SELECT * FROM cache_purge_directive WHERE revoked_at IS NULL AND (expires_at IS NULL OR expires_at > at)
$$;
CREATE FUNCTION public.queue_view_events() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    AS $$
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
CREATE FUNCTION public.rendition_id_of(title_id text, episode_id text, kind text, track text, bitrate_kbps integer) RETURNS bigint
    LANGUAGE sql STABLE
    AS $$
    SELECT (('x' || encode(substring(sha256(
        convert_to(title_id, 'UTF8') || '\x00'::bytea || convert_to(episode_id, 'UTF8') || '\x00'::bytea ||
        convert_to(kind, 'UTF8') || '\x00'::bytea || convert_to(track, 'UTF8') || '\x00'::bytea ||
        convert_to(bitrate_kbps::text, 'UTF8')) FOR 8), 'hex'))::bit(64) >> 1)::bigint
$$;
CREATE TABLE public.appliance (
    appliance_id text NOT NULL,
    pop_id text NOT NULL,
    capacity_bytes bigint NOT NULL,
    url text DEFAULT ''::text NOT NULL,
    draining boolean DEFAULT false NOT NULL,
    implicit boolean DEFAULT false NOT NULL,
    CONSTRAINT appliance_appliance_id_check CHECK ((appliance_id <> ''::text)),
    CONSTRAINT appliance_capacity_bytes_check CHECK ((capacity_bytes >= 0))
);
CREATE TABLE public.appliance_health (
    appliance_id text NOT NULL,
    report_seq bigint NOT NULL,
    inventory_seq bigint DEFAULT 0 NOT NULL,
    reported_at timestamp with time zone,
    serving boolean DEFAULT false NOT NULL,
    load double precision DEFAULT 0 NOT NULL,
    connections integer DEFAULT 0 NOT NULL,
    max_connections integer DEFAULT 0 NOT NULL,
    stored_bytes bigint DEFAULT 0 NOT NULL,
    free_bytes bigint DEFAULT 0 NOT NULL,
    revision bigint DEFAULT 0 NOT NULL,
    problem text DEFAULT ''::text NOT NULL
);
CREATE TABLE public.appliance_revision (
    appliance_id text NOT NULL,
    revision bigint NOT NULL
);
CREATE TABLE public.audit_log (
    audit_id bigint NOT NULL,
    at timestamp with time zone NOT NULL,
    actor text NOT NULL,
    action text NOT NULL,
    subject text NOT NULL,
    outcome text DEFAULT ''::text NOT NULL
);
ALTER TABLE public.audit_log ALTER COLUMN audit_id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.audit_log_audit_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.cdn_segment (
    path text NOT NULL COLLATE pg_catalog."C",
    rendition_id bigint NOT NULL,
    title_id text NOT NULL,
    sequence integer DEFAULT 0 NOT NULL,
    size_bytes bigint NOT NULL,
    sha256 text DEFAULT ''::text NOT NULL,
    md5 text DEFAULT ''::text NOT NULL,
    CONSTRAINT cdn_segment_path_check CHECK ((path ~~ '/%'::text)),
    CONSTRAINT cdn_segment_size_bytes_check CHECK ((size_bytes >= 0))
);
CREATE TABLE public.credential (
    name text NOT NULL,
    role text NOT NULL,
    appliance_id text DEFAULT ''::text NOT NULL,
    token_sha256 bytea NOT NULL,
    created_at timestamp with time zone NOT NULL,
    CONSTRAINT appliance_only_for_its_role CHECK (((role = 'appliance'::text) = (appliance_id <> ''::text))),
    CONSTRAINT credential_name_check CHECK ((name <> ''::text)),
    CONSTRAINT credential_role_check CHECK ((role = ANY (ARRAY['read'::text, 'write'::text, 'appliance'::text])))
);
CREATE TABLE public.imported_file (
    file_id bigint NOT NULL,
    head bigint NOT NULL,
    name text NOT NULL,
    fingerprint jsonb NOT NULL,
    sketch bigint[],
    imported_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE public.imported_file ALTER COLUMN file_id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.imported_file_file_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.live_event (
    event_id text NOT NULL,
    prefix text NOT NULL COLLATE pg_catalog."C",
    starts_at timestamp with time zone NOT NULL,
    ends_at timestamp with time zone NOT NULL,
    cutoff_seconds integer DEFAULT 300 NOT NULL,
    owners integer DEFAULT 1 NOT NULL,
    CONSTRAINT ends_after_start CHECK ((ends_at >= starts_at)),
    CONSTRAINT live_event_cutoff_seconds_check CHECK ((cutoff_seconds > 0)),
    CONSTRAINT live_event_event_id_check CHECK ((event_id <> ''::text)),
    CONSTRAINT live_event_owners_check CHECK ((owners > 0)),
    CONSTRAINT live_event_prefix_check CHECK ((prefix ~~ '/_%/'::text))
);
CREATE TABLE public.outbox (
    outbox_id bigint NOT NULL,
    pop_id text,
    key text NOT NULL,
    payload text NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE public.outbox ALTER COLUMN outbox_id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.outbox_outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.pin (
    title_id text NOT NULL,
    pop_id text DEFAULT ''::text NOT NULL,
    kind text NOT NULL,
    last_day date,
    note text DEFAULT ''::text NOT NULL,
    CONSTRAINT pin_kind_check CHECK ((kind = ANY (ARRAY['pin'::text, 'exclude'::text])))
);
CREATE TABLE public.plan (
    plan_id bigint NOT NULL,
    pop_id text NOT NULL,
    plan_number integer NOT NULL,
    day date NOT NULL,
    state text NOT NULL,
    reason text DEFAULT ''::text NOT NULL,
    policy text NOT NULL,
    planned_bytes bigint NOT NULL,
    expected_hit_rate double precision NOT NULL,
    created_at timestamp with time zone NOT NULL,
    activated_at timestamp with time zone,
    night_number integer NOT NULL,
    fallback_number integer DEFAULT 0 NOT NULL,
    hot_bytes bigint DEFAULT 0 NOT NULL,
    trial text DEFAULT ''::text NOT NULL,
    input_digest text DEFAULT ''::text NOT NULL,
    inputs_read_at timestamp with time zone,
    CONSTRAINT plan_state_check CHECK ((state = ANY (ARRAY['active'::text, 'superseded'::text, 'held'::text, 'staged'::text, 'rolled_back'::text]))),
    CONSTRAINT plan_trial_check CHECK ((trial = ANY (ARRAY[''::text, 'running'::text, 'passed'::text, 'failed'::text])))
);
CREATE TABLE public.plan_appliance (
    plan_id bigint NOT NULL,
    appliance_id text NOT NULL,
    rendition_ids bigint[] NOT NULL,
    priorities real[] NOT NULL,
    hot_count integer DEFAULT 0 NOT NULL
);
ALTER TABLE ONLY public.plan_appliance ALTER COLUMN rendition_ids SET STORAGE EXTERNAL;
ALTER TABLE ONLY public.plan_appliance ALTER COLUMN priorities SET STORAGE EXTERNAL;
CREATE TABLE public.plan_forecast (
    plan_id bigint NOT NULL,
    format smallint NOT NULL,
    ranked integer NOT NULL,
    cut_off double precision NOT NULL,
    verdicts text[] NOT NULL,
    records bytea NOT NULL
);
ALTER TABLE ONLY public.plan_forecast ALTER COLUMN records SET STORAGE EXTERNAL;
ALTER TABLE public.plan ALTER COLUMN plan_id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.plan_plan_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.pop (
    pop_id text NOT NULL,
    region text DEFAULT ''::text NOT NULL,
    timezone text NOT NULL,
    role text DEFAULT 'edge'::text NOT NULL,
    capacity_bytes bigint NOT NULL,
    fill_start time without time zone DEFAULT '00:00:00'::time without time zone NOT NULL,
    fill_end time without time zone DEFAULT '00:00:00'::time without time zone NOT NULL,
    fill_bytes_per_second bigint DEFAULT 0 NOT NULL,
    asn bigint DEFAULT 0 NOT NULL,
    latitude double precision,
    longitude double precision,
    canary boolean DEFAULT false NOT NULL,
    CONSTRAINT pop_capacity_bytes_check CHECK ((capacity_bytes >= 0)),
    CONSTRAINT pop_fill_bytes_per_second_check CHECK ((fill_bytes_per_second >= 0)),
    CONSTRAINT pop_latitude_check CHECK (((latitude >= ('-90'::integer)::double precision) AND (latitude <= (90)::double precision))),
    CONSTRAINT pop_longitude_check CHECK (((longitude >= ('-180'::integer)::double precision) AND (longitude <= (180)::double precision))),
    CONSTRAINT pop_pop_id_check CHECK ((pop_id <> ''::text)),
    CONSTRAINT pop_role_check CHECK ((role = ANY (ARRAY['edge'::text, 'shield'::text])))
);
CREATE TABLE public.pop_cache_entry (
    appliance_id text NOT NULL,
    rendition_id bigint NOT NULL,
    pop_id text NOT NULL,
    title_id text NOT NULL,
    rendition_version text NOT NULL,
    size_bytes bigint NOT NULL,
    cached_at timestamp with time zone NOT NULL
);
CREATE TABLE public.pop_fill_queue (
    queue_id bigint NOT NULL,
    plan_id bigint NOT NULL,
    pop_id text NOT NULL,
    appliance_id text NOT NULL,
    title_id text NOT NULL,
    rendition_id bigint NOT NULL,
    rendition_version text NOT NULL,
    size_bytes bigint NOT NULL,
    bytes_done bigint DEFAULT 0 NOT NULL,
    fill_priority double precision NOT NULL,
    hot boolean DEFAULT false NOT NULL,
    status text DEFAULT 'pending'::text NOT NULL,
    cause text DEFAULT ''::text NOT NULL,
    scheduled_at timestamp with time zone NOT NULL,
    started_at timestamp with time zone,
    completed_at timestamp with time zone,
    CONSTRAINT pop_fill_queue_status_check CHECK ((status = ANY (ARRAY['pending'::text, 'in_progress'::text, 'completed'::text, 'failed'::text, 'superseded'::text, 'purged'::text])))
);
ALTER TABLE public.pop_fill_queue ALTER COLUMN queue_id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.pop_fill_queue_queue_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.pop_traffic (
    pop_id text NOT NULL,
    minute timestamp with time zone NOT NULL,
    requests bigint NOT NULL,
    hit_bytes bigint NOT NULL,
    not_planned_bytes bigint NOT NULL,
    not_filled_bytes bigint NOT NULL,
    holder_unhealthy_bytes bigint NOT NULL
);
CREATE TABLE public.purge_ack (
    purge_id text NOT NULL,
    appliance_id text NOT NULL,
    acknowledged_at timestamp with time zone
);
CREATE TABLE public.purge_counter (
    only_row boolean DEFAULT true NOT NULL,
    seq bigint NOT NULL,
    CONSTRAINT purge_counter_only_row_check CHECK (only_row)
);
CREATE TABLE public.purge_file (
    purge_id text NOT NULL,
    path text NOT NULL COLLATE pg_catalog."C",
    tag text NOT NULL
);
CREATE TABLE public.purge_rendition (
    purge_id text NOT NULL,
    rendition_id bigint NOT NULL,
    rendition_version text NOT NULL
);
CREATE TABLE public.rejected_event (
    topic text NOT NULL,
    partition integer NOT NULL,
    kafka_offset bigint NOT NULL,
    written_at timestamp with time zone NOT NULL,
    cause text NOT NULL,
    payload text NOT NULL,
    rejected_at timestamp with time zone NOT NULL
);
CREATE TABLE public.release (
    title_id text NOT NULL,
    episode_id text DEFAULT ''::text NOT NULL,
    region text DEFAULT ''::text NOT NULL,
    release_date date NOT NULL,
    force boolean DEFAULT false NOT NULL,
    expected_views double precision DEFAULT 0 NOT NULL,
    CONSTRAINT release_expected_views_check CHECK ((expected_views >= (0)::double precision))
);
CREATE TABLE public.rendition (
    rendition_id bigint NOT NULL,
    title_id text NOT NULL,
    episode_id text DEFAULT ''::text NOT NULL,
    kind text NOT NULL,
    track text DEFAULT ''::text NOT NULL,
    bitrate_kbps integer DEFAULT 0 NOT NULL,
    size_bytes bigint NOT NULL,
    file_count integer DEFAULT 0 NOT NULL,
    rendition_version text DEFAULT ''::text NOT NULL,
    retired boolean DEFAULT false NOT NULL,
    CONSTRAINT rendition_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT rendition_kind_check CHECK ((kind = ANY (ARRAY['video'::text, 'audio'::text, 'subtitle'::text, 'common'::text]))),
    CONSTRAINT rendition_size_bytes_check CHECK ((size_bytes >= 0))
);
CREATE TABLE public.retired_segment (
    path text NOT NULL COLLATE pg_catalog."C",
    rendition_id bigint NOT NULL,
    rendition_version text NOT NULL,
    title_id text NOT NULL,
    size_bytes bigint NOT NULL,
    sha256 text NOT NULL,
    md5 text NOT NULL,
    retired_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.run (
    run_id bigint NOT NULL,
    pop_id text NOT NULL,
    day date NOT NULL,
    started_at timestamp with time zone NOT NULL,
    outcome text NOT NULL,
    plan_number integer NOT NULL,
    detail text DEFAULT ''::text NOT NULL,
    CONSTRAINT run_outcome_check CHECK ((outcome = ANY (ARRAY['planned'::text, 'staged'::text, 'held'::text, 'failed'::text, 'rolled_back'::text, 'hot_fill'::text])))
);
ALTER TABLE public.run ALTER COLUMN run_id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.run_run_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.schema_migrations (
    version bigint NOT NULL,
    dirty boolean NOT NULL
);
CREATE TABLE public.signal (
    day date NOT NULL,
    title_id text NOT NULL,
    kind text NOT NULL,
    pop_id text DEFAULT ''::text NOT NULL,
    region text DEFAULT ''::text NOT NULL,
    value double precision NOT NULL
);
CREATE TABLE public.title (
    title_id text NOT NULL,
    name text DEFAULT ''::text NOT NULL,
    size_bytes bigint DEFAULT 0 NOT NULL,
    attributes jsonb DEFAULT '{}'::jsonb NOT NULL,
    CONSTRAINT title_size_bytes_check CHECK ((size_bytes >= 0)),
    CONSTRAINT title_title_id_check CHECK ((title_id <> ''::text))
);
CREATE TABLE public.title_slot (
    title_id text NOT NULL,
    slot integer NOT NULL
);
CREATE TABLE public.topic_offset (
    topic text NOT NULL,
    partition integer NOT NULL,
    next_offset bigint NOT NULL
);
CREATE TABLE public.view_daily (
    day date NOT NULL,
    pop_id text NOT NULL,
    title_id text NOT NULL,
    episode_id text DEFAULT ''::text NOT NULL,
    bitrate_kbps integer DEFAULT 0 NOT NULL,
    views bigint NOT NULL,
    bytes bigint DEFAULT 0 NOT NULL,
    event_views bigint DEFAULT 0 NOT NULL,
    event_bytes bigint DEFAULT 0 NOT NULL,
    CONSTRAINT view_daily_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_daily_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_daily_views_check CHECK ((views >= 0))
);
CREATE TABLE public.view_event (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL COLLATE pg_catalog."C",
    title_id text NOT NULL COLLATE pg_catalog."C",
    episode_id text DEFAULT ''::text COLLATE pg_catalog."C",
    bitrate_kbps integer DEFAULT 0,
    bytes bigint DEFAULT 0,
    views bigint DEFAULT 1 NOT NULL,
    CONSTRAINT ids_fit CHECK ((GREATEST(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)),
    CONSTRAINT view_event_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_event_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_event_viewed_at_check CHECK (((viewed_at >= '0001-01-02 00:00:00+00'::timestamp with time zone) AND (viewed_at < '9999-12-31 00:00:00+00'::timestamp with time zone))),
    CONSTRAINT view_event_views_check CHECK ((views >= 0))
)
PARTITION BY RANGE (viewed_at);
CREATE TABLE public.view_event_20261221 (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL COLLATE pg_catalog."C",
    title_id text NOT NULL COLLATE pg_catalog."C",
    episode_id text DEFAULT ''::text COLLATE pg_catalog."C",
    bitrate_kbps integer DEFAULT 0,
    bytes bigint DEFAULT 0,
    views bigint DEFAULT 1 NOT NULL,
    CONSTRAINT ids_fit CHECK ((GREATEST(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)),
    CONSTRAINT view_event_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_event_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_event_viewed_at_check CHECK (((viewed_at >= '0001-01-02 00:00:00+00'::timestamp with time zone) AND (viewed_at < '9999-12-31 00:00:00+00'::timestamp with time zone))),
    CONSTRAINT view_event_views_check CHECK ((views >= 0))
);
CREATE TABLE public.view_event_20261222 (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL COLLATE pg_catalog."C",
    title_id text NOT NULL COLLATE pg_catalog."C",
    episode_id text DEFAULT ''::text COLLATE pg_catalog."C",
    bitrate_kbps integer DEFAULT 0,
    bytes bigint DEFAULT 0,
    views bigint DEFAULT 1 NOT NULL,
    CONSTRAINT ids_fit CHECK ((GREATEST(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)),
    CONSTRAINT view_event_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_event_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_event_viewed_at_check CHECK (((viewed_at >= '0001-01-02 00:00:00+00'::timestamp with time zone) AND (viewed_at < '9999-12-31 00:00:00+00'::timestamp with time zone))),
    CONSTRAINT view_event_views_check CHECK ((views >= 0))
);
CREATE TABLE public.view_event_20261223 (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL COLLATE pg_catalog."C",
    title_id text NOT NULL COLLATE pg_catalog."C",
    episode_id text DEFAULT ''::text COLLATE pg_catalog."C",
    bitrate_kbps integer DEFAULT 0,
    bytes bigint DEFAULT 0,
    views bigint DEFAULT 1 NOT NULL,
    CONSTRAINT ids_fit CHECK ((GREATEST(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)),
    CONSTRAINT view_event_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_event_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_event_viewed_at_check CHECK (((viewed_at >= '0001-01-02 00:00:00+00'::timestamp with time zone) AND (viewed_at < '9999-12-31 00:00:00+00'::timestamp with time zone))),
    CONSTRAINT view_event_views_check CHECK ((views >= 0))
);
CREATE TABLE public.view_event_20261224 (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL COLLATE pg_catalog."C",
    title_id text NOT NULL COLLATE pg_catalog."C",
    episode_id text DEFAULT ''::text COLLATE pg_catalog."C",
    bitrate_kbps integer DEFAULT 0,
    bytes bigint DEFAULT 0,
    views bigint DEFAULT 1 NOT NULL,
    CONSTRAINT ids_fit CHECK ((GREATEST(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)),
    CONSTRAINT view_event_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_event_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_event_viewed_at_check CHECK (((viewed_at >= '0001-01-02 00:00:00+00'::timestamp with time zone) AND (viewed_at < '9999-12-31 00:00:00+00'::timestamp with time zone))),
    CONSTRAINT view_event_views_check CHECK ((views >= 0))
);
CREATE TABLE public.view_event_other (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL COLLATE pg_catalog."C",
    title_id text NOT NULL COLLATE pg_catalog."C",
    episode_id text DEFAULT ''::text COLLATE pg_catalog."C",
    bitrate_kbps integer DEFAULT 0,
    bytes bigint DEFAULT 0,
    views bigint DEFAULT 1 NOT NULL,
    CONSTRAINT ids_fit CHECK ((GREATEST(octet_length(pop_id), octet_length(title_id), octet_length(episode_id)) <= 768)),
    CONSTRAINT view_event_bitrate_kbps_check CHECK ((bitrate_kbps >= 0)),
    CONSTRAINT view_event_bytes_check CHECK ((bytes >= 0)),
    CONSTRAINT view_event_viewed_at_check CHECK (((viewed_at >= '0001-01-02 00:00:00+00'::timestamp with time zone) AND (viewed_at < '9999-12-31 00:00:00+00'::timestamp with time zone))),
    CONSTRAINT view_event_views_check CHECK ((views >= 0))
);
CREATE TABLE public.view_pending (
    viewed_at timestamp with time zone NOT NULL,
    pop_id text NOT NULL,
    title_id text NOT NULL,
    episode_id text NOT NULL,
    bitrate_kbps integer NOT NULL,
    bytes bigint NOT NULL,
    views bigint NOT NULL
);
ALTER TABLE ONLY public.view_event ATTACH PARTITION public.view_event_20261221 FOR VALUES FROM ('2026-12-21 00:00:00+00') TO ('2026-12-22 00:00:00+00');
ALTER TABLE ONLY public.view_event ATTACH PARTITION public.view_event_20261222 FOR VALUES FROM ('2026-12-22 00:00:00+00') TO ('2026-12-23 00:00:00+00');
ALTER TABLE ONLY public.view_event ATTACH PARTITION public.view_event_20261223 FOR VALUES FROM ('2026-12-23 00:00:00+00') TO ('2026-12-24 00:00:00+00');
ALTER TABLE ONLY public.view_event ATTACH PARTITION public.view_event_20261224 FOR VALUES FROM ('2026-12-24 00:00:00+00') TO ('2026-12-25 00:00:00+00');
ALTER TABLE ONLY public.view_event ATTACH PARTITION public.view_event_other DEFAULT;
INSERT INTO public.appliance VALUES
	('ams', 'ams', 3000, '', false, true),
	('nyc', 'nyc', 3000, '', false, true);
INSERT INTO public.appliance_revision VALUES
	('nyc', 1),
	('ams', 1);
INSERT INTO public.cache_purge_directive VALUES
	('3iecngpbecdhhgwh', 1, 't2', '', '', 'takedown', 'ops', '2026-12-21 05:30:03.682866+00', NULL, NULL, '', 2);
INSERT INTO public.cdn_segment VALUES
	('/t4/2.m4s', 5644980822271617179, 't4', 2, 600, '', ''),
	('/t4/1.m4s', 5644980822271617179, 't4', 1, 600, '', ''),
	('/t1/2.m4s', 1347755013206958381, 't1', 2, 600, '', ''),
	('/t1/1.m4s', 1347755013206958381, 't1', 1, 600, '', ''),
	('/t3/2.m4s', 5935665400206054889, 't3', 2, 600, '', ''),
	('/t3/1.m4s', 5935665400206054889, 't3', 1, 600, '', ''),
	('/t2/2.m4s', 8496196604631257257, 't2', 2, 600, '', ''),
	('/t2/1.m4s', 8496196604631257257, 't2', 1, 600, '', '');
INSERT INTO public.credential VALUES
	('ops', 'read', '', '\x773ffb7971292087aa6789119913c649afce232c860392036b8120767ee0ac07', '2026-12-21 05:30:03.831526+00');
INSERT INTO public.imported_file OVERRIDING SYSTEM VALUE VALUES
	(1, 7184947446510898096, 'events.csv', '{"marks": [{"sum": 7159978001756929467, "offset": 33}, {"sum": 935156796141157568, "offset": 67}], "version": 1}', NULL, '2026-12-21 05:30:02.956498+00'),
	(2, -829969497217084847, 'e2.csv', '{"marks": [{"sum": 8483236507851047193, "offset": 33}], "version": 1}', NULL, '2026-12-21 05:30:03.951578+00');
INSERT INTO public.pin VALUES
	('t3', 'ams', 'pin', NULL, '');
INSERT INTO public.plan OVERRIDING SYSTEM VALUE VALUES
	(1, 'nyc', 1, '2026-03-06', 'active', '', 'learned', 2400, 0.6230832370865931, '2026-12-21 05:30:03.053291+00', '2026-12-21 05:30:03.053291+00', 1, 0, 0, '', 'a497ee76fd9598922d6b4eb5b1d4e557', '2026-12-21 05:30:03.162931+00'),
	(2, 'ams', 1, '2026-03-06', 'active', '', 'learned', 2400, 0.590897946264984, '2026-12-21 05:30:03.053291+00', '2026-12-21 05:30:03.053291+00', 1, 0, 0, '', 'b7130f934fe15c9ada4b44f4b3f36340', '2026-12-21 05:30:03.162931+00');
INSERT INTO public.plan_appliance VALUES
	(1, 'nyc', '{5935665400206054889,8496196604631257257}', '{63.61125,43.61125}', 0),
	(2, 'ams', '{1347755013206958381,8496196604631257257}', '{56.84875,53.61125}', 0);
INSERT INTO public.plan_forecast VALUES
	(1, 1, 4, 43.61125183105469, '{no_demand,ranked,below_cut_off}', '\x41bce3d741bce3d70000000402422e71ec422e71ec0000000201427e71ec427e71ec000000010142250000422500000000000302'),
	(2, 1, 4, 53.61125183105469, '{no_demand,ranked,below_cut_off}', '\x4263651f4263651f0000000101425671ec425671ec0000000201420671ec420671ec0000000402422b7555422b75550000000302');
INSERT INTO public.pop VALUES
	('ams', 'eu', 'Europe/Amsterdam', 'edge', 3000, '00:00:00', '00:00:00', 0, 0, NULL, NULL, false),
	('nyc', 'us', 'America/New_York', 'edge', 3000, '00:00:00', '00:00:00', 0, 0, NULL, NULL, false);
INSERT INTO public.pop_fill_queue OVERRIDING SYSTEM VALUE VALUES
	(1, 1, 'nyc', 'nyc', 't3', 5935665400206054889, '508c1072956a06d0', 1200, 0, 63.61125183105469, false, 'pending', '', '2026-12-21 05:30:03.053291+00', NULL, NULL),
	(3, 2, 'ams', 'ams', 't1', 1347755013206958381, '41a63e7303c274c2', 1200, 0, 56.848751068115234, false, 'pending', '', '2026-12-21 05:30:03.053291+00', NULL, NULL),
	(2, 1, 'nyc', 'nyc', 't2', 8496196604631257257, 'b2b41fc0cb316ad2', 1200, 0, 43.61125183105469, false, 'purged', '', '2026-12-21 05:30:03.053291+00', NULL, NULL),
	(4, 2, 'ams', 'ams', 't2', 8496196604631257257, 'b2b41fc0cb316ad2', 1200, 0, 53.61125183105469, false, 'purged', '', '2026-12-21 05:30:03.053291+00', NULL, NULL);
INSERT INTO public.purge_ack VALUES
	('3iecngpbecdhhgwh', 'ams', NULL),
	('3iecngpbecdhhgwh', 'nyc', NULL);
INSERT INTO public.purge_counter VALUES
	(true, 1);
INSERT INTO public.purge_file VALUES
	('3iecngpbecdhhgwh', '/t2/1.m4s', ''),
	('3iecngpbecdhhgwh', '/t2/2.m4s', '');
INSERT INTO public.purge_rendition VALUES
	('3iecngpbecdhhgwh', 8496196604631257257, 'b2b41fc0cb316ad2');
INSERT INTO public.release VALUES
	('t4', '', '', '2026-03-09', false, 0);
INSERT INTO public.rendition VALUES
	(5644980822271617179, 't4', '', 'video', '', 800, 1200, 2, '4224cb746458b003', false),
	(1347755013206958381, 't1', '', 'video', '', 800, 1200, 2, '41a63e7303c274c2', false),
	(5935665400206054889, 't3', '', 'video', '', 800, 1200, 2, '508c1072956a06d0', false),
	(8496196604631257257, 't2', '', 'video', '', 800, 1200, 2, 'b2b41fc0cb316ad2', false);
INSERT INTO public.run OVERRIDING SYSTEM VALUE VALUES
	(1, 'nyc', '2026-03-06', '2026-12-21 05:30:03.053291+00', 'planned', 1, ''),
	(2, 'ams', '2026-03-06', '2026-12-21 05:30:03.053291+00', 'planned', 1, '');
INSERT INTO public.schema_migrations VALUES
	(7, false);
INSERT INTO public.signal VALUES
	('2026-03-05', 't4', 'search', '', '', 12);
INSERT INTO public.title VALUES
	('t1', 'One', 0, '{"genre": ["drama"]}'),
	('t2', 'Two', 0, '{"genre": ["drama", "crime"]}'),
	('t3', 'Three', 0, '{"genre": ["comedy"]}'),
	('t4', 'Four', 0, '{"genre": ["crime"]}');
INSERT INTO public.title_slot VALUES
	('t1', 0),
	('t2', 1),
	('t3', 2),
	('t4', 3);
INSERT INTO public.view_daily VALUES
	('2026-03-03', 'ams', 't1', '', 0, 73, 0, 0, 0),
	('2026-03-03', 'ams', 't2', '', 0, 53, 0, 0, 0),
	('2026-03-03', 'ams', 't3', '', 0, 33, 0, 0, 0),
	('2026-03-03', 'nyc', 't1', '', 0, 23, 0, 0, 0),
	('2026-03-03', 'nyc', 't2', '', 0, 43, 0, 0, 0),
	('2026-03-03', 'nyc', 't3', '', 0, 63, 0, 0, 0),
	('2026-03-04', 'ams', 't1', '', 0, 74, 0, 0, 0),
	('2026-03-04', 'ams', 't2', '', 0, 54, 0, 0, 0),
	('2026-03-04', 'ams', 't3', '', 0, 34, 0, 0, 0),
	('2026-03-04', 'nyc', 't1', '', 0, 24, 0, 0, 0),
	('2026-03-04', 'nyc', 't2', '', 0, 44, 0, 0, 0),
	('2026-03-04', 'nyc', 't3', '', 0, 64, 0, 0, 0),
	('2026-03-05', 'ams', 't2', '', 0, 55, 0, 0, 0),
	('2026-03-05', 'ams', 't3', '', 0, 35, 0, 0, 0),
	('2026-03-05', 'nyc', 't1', '', 0, 25, 0, 0, 0),
	('2026-03-05', 'nyc', 't2', '', 0, 45, 0, 0, 0),
	('2026-03-05', 'nyc', 't3', '', 0, 65, 0, 0, 0),
	('2999-01-01', 'ams', 't1', '', 0, 1, 0, 0, 0),
	('2026-03-05', 'ams', 't1', '', 0, 76, 600, 1, 600),
	('2026-12-21', 'nyc', 't2', '', 0, 1, 1200, 1, 1200);
INSERT INTO public.view_event_20261221 VALUES
	('2026-12-21 05:30:01+00', 'nyc', 't2', '', 0, 1200, 1);
INSERT INTO public.view_event_other VALUES
	('2026-03-05 20:00:00+00', 'ams', 't1', '', 0, 600, 1),
	('2026-03-06 20:00:00+00', 'ams', 't3', '', 0, 600, 1);
INSERT INTO public.view_pending VALUES
	('2026-03-06 20:00:00+00', 'ams', 't3', '', 0, 600, 1);
SELECT pg_catalog.setval('public.audit_log_audit_id_seq', 1, false);
SELECT pg_catalog.setval('public.imported_file_file_id_seq', 2, true);
SELECT pg_catalog.setval('public.outbox_outbox_id_seq', 3, true);
SELECT pg_catalog.setval('public.plan_plan_id_seq', 2, true);
SELECT pg_catalog.setval('public.pop_fill_queue_queue_id_seq', 4, true);
SELECT pg_catalog.setval('public.run_run_id_seq', 2, true);
ALTER TABLE ONLY public.appliance_health
    ADD CONSTRAINT appliance_health_pkey PRIMARY KEY (appliance_id);
ALTER TABLE ONLY public.appliance
    ADD CONSTRAINT appliance_pkey PRIMARY KEY (appliance_id);
ALTER TABLE ONLY public.appliance_revision
    ADD CONSTRAINT appliance_revision_pkey PRIMARY KEY (appliance_id);
ALTER TABLE ONLY public.audit_log
    ADD CONSTRAINT audit_log_pkey PRIMARY KEY (audit_id);
ALTER TABLE ONLY public.cache_purge_directive
    ADD CONSTRAINT cache_purge_directive_pkey PRIMARY KEY (purge_id);
ALTER TABLE ONLY public.cdn_segment
    ADD CONSTRAINT cdn_segment_pkey PRIMARY KEY (path);
ALTER TABLE ONLY public.credential
    ADD CONSTRAINT credential_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.credential
    ADD CONSTRAINT credential_token_sha256_key UNIQUE (token_sha256);
ALTER TABLE ONLY public.imported_file
    ADD CONSTRAINT imported_file_pkey PRIMARY KEY (file_id);
ALTER TABLE ONLY public.live_event
    ADD CONSTRAINT live_event_pkey PRIMARY KEY (event_id);
ALTER TABLE ONLY public.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (outbox_id);
ALTER TABLE ONLY public.pin
    ADD CONSTRAINT pin_pkey PRIMARY KEY (title_id, pop_id);
ALTER TABLE ONLY public.plan_appliance
    ADD CONSTRAINT plan_appliance_pkey PRIMARY KEY (plan_id, appliance_id);
ALTER TABLE ONLY public.plan_forecast
    ADD CONSTRAINT plan_forecast_pkey PRIMARY KEY (plan_id);
ALTER TABLE ONLY public.plan
    ADD CONSTRAINT plan_pkey PRIMARY KEY (plan_id);
ALTER TABLE ONLY public.plan
    ADD CONSTRAINT plan_pop_id_plan_number_key UNIQUE (pop_id, plan_number);
ALTER TABLE ONLY public.pop_cache_entry
    ADD CONSTRAINT pop_cache_entry_pkey PRIMARY KEY (appliance_id, rendition_id) INCLUDE (rendition_version);
ALTER TABLE ONLY public.pop_fill_queue
    ADD CONSTRAINT pop_fill_queue_pkey PRIMARY KEY (queue_id);
ALTER TABLE ONLY public.pop
    ADD CONSTRAINT pop_pkey PRIMARY KEY (pop_id);
ALTER TABLE ONLY public.pop_traffic
    ADD CONSTRAINT pop_traffic_pkey PRIMARY KEY (pop_id, minute);
ALTER TABLE ONLY public.purge_ack
    ADD CONSTRAINT purge_ack_pkey PRIMARY KEY (purge_id, appliance_id);
ALTER TABLE ONLY public.purge_counter
    ADD CONSTRAINT purge_counter_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.purge_file
    ADD CONSTRAINT purge_file_pkey PRIMARY KEY (purge_id, path, tag);
ALTER TABLE ONLY public.purge_rendition
    ADD CONSTRAINT purge_rendition_pkey PRIMARY KEY (purge_id, rendition_id, rendition_version);
ALTER TABLE ONLY public.rejected_event
    ADD CONSTRAINT rejected_event_pkey PRIMARY KEY (topic, partition, kafka_offset, written_at);
ALTER TABLE ONLY public.release
    ADD CONSTRAINT release_pkey PRIMARY KEY (title_id, episode_id, region);
ALTER TABLE ONLY public.rendition
    ADD CONSTRAINT rendition_pkey PRIMARY KEY (rendition_id);
ALTER TABLE ONLY public.rendition
    ADD CONSTRAINT rendition_title_id_episode_id_kind_track_bitrate_kbps_key UNIQUE (title_id, episode_id, kind, track, bitrate_kbps);
ALTER TABLE ONLY public.retired_segment
    ADD CONSTRAINT retired_segment_pkey PRIMARY KEY (path, rendition_id, rendition_version);
ALTER TABLE ONLY public.run
    ADD CONSTRAINT run_pkey PRIMARY KEY (run_id);
ALTER TABLE ONLY public.schema_migrations
    ADD CONSTRAINT schema_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.signal
    ADD CONSTRAINT signal_pkey PRIMARY KEY (day, title_id, kind, pop_id, region);
ALTER TABLE ONLY public.title
    ADD CONSTRAINT title_pkey PRIMARY KEY (title_id);
ALTER TABLE ONLY public.title_slot
    ADD CONSTRAINT title_slot_pkey PRIMARY KEY (title_id);
ALTER TABLE ONLY public.title_slot
    ADD CONSTRAINT title_slot_slot_key UNIQUE (slot);
ALTER TABLE ONLY public.topic_offset
    ADD CONSTRAINT topic_offset_pkey PRIMARY KEY (topic, partition);
ALTER TABLE ONLY public.view_daily
    ADD CONSTRAINT view_daily_pkey PRIMARY KEY (day, pop_id, title_id, episode_id, bitrate_kbps);
CREATE INDEX appliance_by_pop ON public.appliance USING btree (pop_id);
CREATE INDEX cache_purge_directive_by_time ON public.cache_purge_directive USING btree (issued_at);
CREATE INDEX cdn_segment_by_rendition ON public.cdn_segment USING btree (rendition_id);
CREATE INDEX imported_file_by_head ON public.imported_file USING btree (head);
CREATE INDEX imported_file_by_sketch ON public.imported_file USING gin (sketch);
CREATE INDEX live_event_by_end ON public.live_event USING btree (ends_at);
CREATE INDEX plan_by_day ON public.plan USING btree (day, pop_id);
CREATE INDEX plan_in_rollout ON public.plan USING btree (day) WHERE ((state = 'staged'::text) OR (trial = 'running'::text));
CREATE UNIQUE INDEX plan_one_active ON public.plan USING btree (pop_id) WHERE (state = 'active'::text);
CREATE INDEX pop_cache_entry_by_title ON public.pop_cache_entry USING btree (title_id, pop_id);
CREATE INDEX pop_fill_queue_by_plan ON public.pop_fill_queue USING btree (plan_id);
CREATE INDEX pop_fill_queue_failed ON public.pop_fill_queue USING btree (pop_id) WHERE (status = 'failed'::text);
CREATE UNIQUE INDEX pop_fill_queue_open ON public.pop_fill_queue USING btree (appliance_id, rendition_id) WHERE (status = ANY (ARRAY['pending'::text, 'in_progress'::text, 'failed'::text]));
CREATE INDEX pop_fill_queue_open_by_title ON public.pop_fill_queue USING btree (title_id) WHERE (status = ANY (ARRAY['pending'::text, 'in_progress'::text, 'failed'::text]));
CREATE INDEX pop_traffic_by_minute ON public.pop_traffic USING btree (minute);
CREATE INDEX purge_ack_due ON public.purge_ack USING btree (appliance_id) WHERE (acknowledged_at IS NULL);
CREATE INDEX purge_file_by_path ON public.purge_file USING btree (path);
CREATE INDEX rejected_event_by_time ON public.rejected_event USING btree (rejected_at);
CREATE INDEX release_by_date ON public.release USING btree (release_date);
CREATE INDEX retired_segment_by_title ON public.retired_segment USING btree (title_id);
CREATE INDEX run_by_pop ON public.run USING btree (pop_id, run_id);
CREATE INDEX view_event_by_title ON ONLY public.view_event USING btree (title_id, viewed_at, pop_id);
CREATE INDEX view_event_20261221_title_id_viewed_at_pop_id_idx ON public.view_event_20261221 USING btree (title_id, viewed_at, pop_id);
CREATE INDEX view_event_by_time ON ONLY public.view_event USING btree (viewed_at, pop_id);
CREATE INDEX view_event_20261221_viewed_at_pop_id_idx ON public.view_event_20261221 USING btree (viewed_at, pop_id);
CREATE INDEX view_event_20261222_title_id_viewed_at_pop_id_idx ON public.view_event_20261222 USING btree (title_id, viewed_at, pop_id);
CREATE INDEX view_event_20261222_viewed_at_pop_id_idx ON public.view_event_20261222 USING btree (viewed_at, pop_id);
CREATE INDEX view_event_20261223_title_id_viewed_at_pop_id_idx ON public.view_event_20261223 USING btree (title_id, viewed_at, pop_id);
CREATE INDEX view_event_20261223_viewed_at_pop_id_idx ON public.view_event_20261223 USING btree (viewed_at, pop_id);
CREATE INDEX view_event_20261224_title_id_viewed_at_pop_id_idx ON public.view_event_20261224 USING btree (title_id, viewed_at, pop_id);
CREATE INDEX view_event_20261224_viewed_at_pop_id_idx ON public.view_event_20261224 USING btree (viewed_at, pop_id);
CREATE INDEX view_event_other_title_id_viewed_at_pop_id_idx ON public.view_event_other USING btree (title_id, viewed_at, pop_id);
CREATE INDEX view_event_other_viewed_at_pop_id_idx ON public.view_event_other USING btree (viewed_at, pop_id);
ALTER INDEX public.view_event_by_title ATTACH PARTITION public.view_event_20261221_title_id_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_time ATTACH PARTITION public.view_event_20261221_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_title ATTACH PARTITION public.view_event_20261222_title_id_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_time ATTACH PARTITION public.view_event_20261222_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_title ATTACH PARTITION public.view_event_20261223_title_id_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_time ATTACH PARTITION public.view_event_20261223_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_title ATTACH PARTITION public.view_event_20261224_title_id_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_time ATTACH PARTITION public.view_event_20261224_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_title ATTACH PARTITION public.view_event_other_title_id_viewed_at_pop_id_idx;
ALTER INDEX public.view_event_by_time ATTACH PARTITION public.view_event_other_viewed_at_pop_id_idx;
CREATE TRIGGER queue_view_events AFTER INSERT ON public.view_event REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION public.queue_view_events();
ALTER TABLE ONLY public.appliance_health
    ADD CONSTRAINT appliance_health_appliance_id_fkey FOREIGN KEY (appliance_id) REFERENCES public.appliance(appliance_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.appliance
    ADD CONSTRAINT appliance_pop_id_fkey FOREIGN KEY (pop_id) REFERENCES public.pop(pop_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.appliance_revision
    ADD CONSTRAINT appliance_revision_appliance_id_fkey FOREIGN KEY (appliance_id) REFERENCES public.appliance(appliance_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.cdn_segment
    ADD CONSTRAINT cdn_segment_rendition_id_fkey FOREIGN KEY (rendition_id) REFERENCES public.rendition(rendition_id);
ALTER TABLE ONLY public.pin
    ADD CONSTRAINT pin_title_id_fkey FOREIGN KEY (title_id) REFERENCES public.title(title_id);
ALTER TABLE ONLY public.plan_appliance
    ADD CONSTRAINT plan_appliance_plan_id_fkey FOREIGN KEY (plan_id) REFERENCES public.plan(plan_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.plan_forecast
    ADD CONSTRAINT plan_forecast_plan_id_fkey FOREIGN KEY (plan_id) REFERENCES public.plan(plan_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.plan
    ADD CONSTRAINT plan_pop_id_fkey FOREIGN KEY (pop_id) REFERENCES public.pop(pop_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.pop_cache_entry
    ADD CONSTRAINT pop_cache_entry_appliance_id_fkey FOREIGN KEY (appliance_id) REFERENCES public.appliance(appliance_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.purge_ack
    ADD CONSTRAINT purge_ack_purge_id_fkey FOREIGN KEY (purge_id) REFERENCES public.cache_purge_directive(purge_id);
ALTER TABLE ONLY public.purge_file
    ADD CONSTRAINT purge_file_purge_id_fkey FOREIGN KEY (purge_id) REFERENCES public.cache_purge_directive(purge_id);
ALTER TABLE ONLY public.purge_rendition
    ADD CONSTRAINT purge_rendition_purge_id_fkey FOREIGN KEY (purge_id) REFERENCES public.cache_purge_directive(purge_id);
ALTER TABLE ONLY public.rendition
    ADD CONSTRAINT rendition_title_id_fkey FOREIGN KEY (title_id) REFERENCES public.title(title_id);
ALTER TABLE ONLY public.retired_segment
    ADD CONSTRAINT retired_segment_rendition_id_fkey FOREIGN KEY (rendition_id) REFERENCES public.rendition(rendition_id);
ALTER TABLE ONLY public.run
    ADD CONSTRAINT run_pop_id_fkey FOREIGN KEY (pop_id) REFERENCES public.pop(pop_id) ON DELETE CASCADE;
