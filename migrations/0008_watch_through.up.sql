-- Watch-through: how far into a rendition viewers get.

-- The functions below keep this search path, whoever's statement runs them.
SELECT set_config('search_path', quote_ident(current_schema()) || ', pg_temp', true);

-- A row from an access log or an appliance's report sums up many requests, so its
-- bytes do not say where any viewer stopped. Rows that are waiting now could be
-- of either kind.
ALTER TABLE view_pending ADD is_sum boolean NOT NULL DEFAULT true;
ALTER TABLE view_pending ALTER is_sum SET DEFAULT false;

-- Each rendition is cut into 20 equal parts by bytes. parts[n] is how many times
-- the nth part was asked for, summed over the PoP's video renditions on its local day.
CREATE TABLE watch_through_daily (
    pop_id text NOT NULL,
    day    date NOT NULL,
    parts  double precision[] NOT NULL CHECK (cardinality(parts) = 20),
    PRIMARY KEY (day, pop_id)
);

-- Sums from access logs and appliances' reports that the roll-up has yet to add
-- to watch_through_daily. Like view_pending, it lets writers commit without
-- waiting for each other, and before their PoP is known.
CREATE TABLE watch_through_pending (
    viewed_at timestamptz NOT NULL,
    pop_id    text NOT NULL,
    parts     double precision[] NOT NULL CHECK (cardinality(parts) = 20)
);

-- The bytes of one whole play of what a view event names, or NULL if they are not
-- known. It takes the video rendition with the nearest bitrate, and the mean of
-- the candidates where the event leaves the episode or the bitrate open.
CREATE FUNCTION play_bytes(title text, episode text, kbps integer) RETURNS double precision
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT coalesce(avg(size_bytes), (SELECT nullif(size_bytes, 0) FROM title WHERE title_id = $1))::double precision
    FROM (
        SELECT size_bytes, rank() OVER (
            ORDER BY episode_id <> $2, CASE WHEN $3 > 0 THEN abs(bitrate_kbps - $3) ELSE 0 END) AS nearness
        FROM rendition WHERE title_id = $1 AND kind = 'video' AND size_bytes > 0 AND NOT retired) candidate
    WHERE nearness = 1
$$;
