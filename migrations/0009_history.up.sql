-- History that stays affordable: daily totals are partitioned by day, and a cache
-- lets a night read only what has changed. No row is deleted or rewritten.

-- The functions below keep this search path, whoever's statement runs them.
SELECT set_config('search_path', quote_ident(current_schema()) || ', pg_temp', true);

-- view_daily becomes a partitioned table. What it holds now stays in place, as one
-- partition for all the days so far. Grants and views move to the new table.
DO $$
DECLARE
    old_table  regclass := 'view_daily';
    first_free date := (SELECT least(max(day), current_date) + 1 FROM view_daily HAVING count(day) > 0);
    old_name   text := 'view_daily_before_' || to_char(coalesce(first_free, current_date), 'YYYYMMDD');
    follow_ups text[];
    follow_up  text;
    stuck      text;
BEGIN
    SELECT string_agg(DISTINCT ev_class::regclass::text, ', ') INTO stuck
    FROM pg_depend JOIN pg_rewrite r ON r.oid = objid JOIN pg_class c ON c.oid = ev_class
    WHERE classid = 'pg_rewrite'::regclass AND refobjid = old_table AND relkind = 'm';
    IF stuck IS NOT NULL THEN
        RAISE 'view_daily is about to be partitioned, and these materialized views would stop seeing new days: %. Drop them, migrate, and create them again', stuck;
    END IF;

    follow_ups := ARRAY(
        SELECT format('ALTER TABLE view_daily OWNER TO %s', relowner::regrole) FROM pg_class WHERE oid = old_table
        UNION ALL
        SELECT format('GRANT %s ON view_daily TO %s%s', privilege_type,
            CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
        FROM pg_class, aclexplode(relacl) WHERE oid = old_table AND grantee <> relowner
        UNION ALL
        SELECT DISTINCT format('CREATE OR REPLACE VIEW %s %s AS %s', ev_class::regclass,
            'WITH (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(ev_class))
        FROM pg_depend JOIN pg_rewrite r ON r.oid = objid JOIN pg_class c ON c.oid = ev_class
        WHERE classid = 'pg_rewrite'::regclass AND refobjid = old_table AND relkind = 'v');

    EXECUTE format('ALTER TABLE view_daily RENAME TO %I', old_name);
    EXECUTE format('ALTER INDEX view_daily_pkey RENAME TO %I', old_name || '_pkey');
    EXECUTE format('CREATE TABLE view_daily (LIKE %I INCLUDING DEFAULTS INCLUDING CONSTRAINTS,
        PRIMARY KEY (day, pop_id, title_id, episode_id, bitrate_kbps)) PARTITION BY RANGE (day)', old_name);
    -- Takes the days that have no partition of their own.
    CREATE TABLE view_daily_other PARTITION OF view_daily DEFAULT;
    FOREACH follow_up IN ARRAY follow_ups LOOP
        EXECUTE follow_up;
    END LOOP;

    IF first_free IS NULL THEN
        EXECUTE format('DROP TABLE %I', old_name);
    ELSE
        EXECUTE format('WITH future AS (DELETE FROM %I WHERE day >= %L RETURNING *) INSERT INTO view_daily SELECT * FROM future',
            old_name, first_free);
        EXECUTE format('ALTER TABLE view_daily ATTACH PARTITION %I FOR VALUES FROM (MINVALUE) TO (%L)', old_name, first_free);
    END IF;
END
$$;

-- A partition of view_event is now indexed once it has rows, so that a bulk import
-- does not maintain two indexes row by row. Dropping the parent's indexes would drop
-- the partitions' too, so those that have rows are detached meanwhile.
DO $$
DECLARE
    partition record;
    has_rows  boolean;
    attaches  text[] := '{}';
    attach    text;
BEGIN
    FOR partition IN
        SELECT inhrelid::regclass AS name, pg_get_expr(relpartbound, oid) AS bounds
        FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE inhparent = 'view_event'::regclass
        -- The default partition comes last, or attaching each of the others would scan it.
        ORDER BY pg_get_expr(relpartbound, oid) = 'DEFAULT'
    LOOP
        EXECUTE format('SELECT EXISTS (SELECT FROM %s)', partition.name) INTO has_rows;
        IF has_rows THEN
            EXECUTE format('ALTER TABLE view_event DETACH PARTITION %s', partition.name);
            attaches := attaches || format('ALTER TABLE view_event ATTACH PARTITION %s %s', partition.name, partition.bounds);
        END IF;
    END LOOP;
    DROP INDEX view_event_by_time, view_event_by_title;
    FOREACH attach IN ARRAY attaches LOOP
        EXECUTE attach;
    END LOOP;
END
$$;

-- A new number for a PoP's day whenever its rows in view_daily or signal change,
-- whoever changes them. This is how the cache below knows what is out of date.
CREATE SEQUENCE history_version_number;
CREATE TABLE history_version (
    table_name text NOT NULL,
    day        date NOT NULL,
    pop_id     text NOT NULL,
    version    bigint NOT NULL DEFAULT nextval('history_version_number'),
    PRIMARY KEY (table_name, day, pop_id)
);
INSERT INTO history_version (table_name, day, pop_id)
SELECT DISTINCT 'view_daily', day, pop_id FROM view_daily UNION ALL SELECT DISTINCT 'signal', day, pop_id FROM signal;

-- It runs as its owner, so that a writer needs no right on history_version.
CREATE FUNCTION note_history_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        UPDATE history_version SET version = DEFAULT WHERE table_name = TG_TABLE_NAME;
    ELSE
        INSERT INTO history_version (table_name, day, pop_id)
        SELECT TG_TABLE_NAME, day, pop_id FROM changed GROUP BY day, pop_id ORDER BY day, pop_id
        ON CONFLICT (table_name, day, pop_id) DO UPDATE SET version = excluded.version;
    END IF;
    RETURN NULL;
END
$$;

-- Once a statement, not once a row.
DO $$
DECLARE
    table_name text;
BEGIN
    FOREACH table_name IN ARRAY '{view_daily, signal}'::text[] LOOP
        EXECUTE format('
            CREATE TRIGGER note_insert AFTER INSERT ON %1$I REFERENCING NEW TABLE AS changed EXECUTE FUNCTION note_history_change();
            CREATE TRIGGER note_update_from AFTER UPDATE ON %1$I REFERENCING OLD TABLE AS changed EXECUTE FUNCTION note_history_change();
            CREATE TRIGGER note_update_to AFTER UPDATE ON %1$I REFERENCING NEW TABLE AS changed EXECUTE FUNCTION note_history_change();
            CREATE TRIGGER note_delete AFTER DELETE ON %1$I REFERENCING OLD TABLE AS changed EXECUTE FUNCTION note_history_change();
            CREATE TRIGGER note_truncate AFTER TRUNCATE ON %1$I EXECUTE FUNCTION note_history_change()', table_name);
    END LOOP;
END
$$;

-- The tables named night_* are a cache, which package nightcache explains. Each row
-- says what it was made from, and is made again when that has changed.

-- Numbers, from 0 and without gaps, for the titles and episodes that history names.
CREATE TABLE night_name (
    name_id    integer PRIMARY KEY,
    title_id   text COLLATE "C" NOT NULL,
    episode_id text COLLATE "C" NOT NULL,
    UNIQUE (title_id, episode_id)
);

-- A PoP's day of view_daily in one value.
CREATE TABLE night_pack (
    pop_id    text NOT NULL,
    day       date NOT NULL,
    format    smallint NOT NULL,
    -- From history_version.
    version   bigint NOT NULL,
    -- Of the rows themselves; 0 if there are none.
    digest    bigint NOT NULL,
    -- The highest name that it uses. The reference keeps names from being deleted alone.
    last_name integer REFERENCES night_name,
    packed    bytea NOT NULL,
    PRIMARY KEY (pop_id, day)
);
CREATE INDEX night_pack_by_day ON night_pack (day);

-- A day's totals for every place.
CREATE TABLE night_summary (
    day    date PRIMARY KEY,
    stamp  bigint NOT NULL,
    packed bytea NOT NULL
);

-- A day's views by title in a region or, under '', in the fleet.
CREATE TABLE night_region (
    day    date NOT NULL REFERENCES night_summary ON DELETE CASCADE,
    region text NOT NULL,
    packed bytea NOT NULL,
    PRIMARY KEY (day, region)
);

-- The model that was fitted on the days from first_day up to fit_day.
CREATE TABLE night_model (
    first_day     date NOT NULL,
    fit_day       date NOT NULL,
    stamp         bigint NOT NULL,
    -- The titles that its signals named, so that checking the stamp reads no signal.
    signal_titles text[] NOT NULL,
    model         bytea NOT NULL,
    fitted_at     timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (first_day, fit_day)
);

-- Packed values hardly compress, and trying is slow.
ALTER TABLE night_pack ALTER packed SET STORAGE EXTERNAL;
ALTER TABLE night_summary ALTER packed SET STORAGE EXTERNAL;
ALTER TABLE night_region ALTER packed SET STORAGE EXTERNAL;

-- The last reading of each PoP's day from ClickHouse.
CREATE TABLE fetched_day (
    day           date NOT NULL,
    pop_id        text NOT NULL,
    fetched_at    timestamptz NOT NULL,
    has_totals    boolean NOT NULL,
    -- Kept apart from watch_through_daily, because the next reading replaces it.
    watch_through double precision[],
    PRIMARY KEY (day, pop_id)
);
