-- The fleet and the content. Optional parts of a key are '' or 0, never NULL,
-- because a UNIQUE constraint admits any number of rows that hold a NULL.

CREATE TABLE pop (
    pop_id                text PRIMARY KEY CHECK (pop_id <> ''),
    region                text NOT NULL DEFAULT '',
    timezone              text NOT NULL,
    role                  text NOT NULL DEFAULT 'edge' CHECK (role IN ('edge', 'shield')),
    capacity_bytes        bigint NOT NULL CHECK (capacity_bytes >= 0),
    -- Local times. Equal ones mean that the window never closes.
    fill_start            time NOT NULL DEFAULT '00:00',
    fill_end              time NOT NULL DEFAULT '00:00',
    fill_bytes_per_second bigint NOT NULL DEFAULT 0 CHECK (fill_bytes_per_second >= 0),
    asn                   bigint NOT NULL DEFAULT 0,
    latitude              double precision CHECK (latitude BETWEEN -90 AND 90),
    longitude             double precision CHECK (longitude BETWEEN -180 AND 180),
    canary                boolean NOT NULL DEFAULT false
);

CREATE TABLE appliance (
    appliance_id   text PRIMARY KEY CHECK (appliance_id <> ''),
    pop_id         text NOT NULL REFERENCES pop ON DELETE CASCADE,
    capacity_bytes bigint NOT NULL CHECK (capacity_bytes >= 0),
    url            text NOT NULL DEFAULT '',
    draining       boolean NOT NULL DEFAULT false,
    -- Stands in, under the PoP's name, for a PoP that lists no appliances.
    implicit       boolean NOT NULL DEFAULT false
);
CREATE INDEX appliance_by_pop ON appliance (pop_id);

CREATE TABLE title (
    title_id   text PRIMARY KEY CHECK (title_id <> ''),
    name       text NOT NULL DEFAULT '',
    size_bytes bigint NOT NULL DEFAULT 0 CHECK (size_bytes >= 0),
    -- {"genre": ["drama", "crime"]}
    attributes jsonb NOT NULL DEFAULT '{}'
);

-- The unit of planning. The importer keeps it in step with title and
-- cdn_segment. Rows are retired and not deleted, so that old plans and
-- inventories keep their meaning.
CREATE TABLE rendition (
    -- A hash of the five columns that follow.
    rendition_id      bigint PRIMARY KEY,
    title_id          text NOT NULL REFERENCES title,
    episode_id        text NOT NULL DEFAULT '',
    kind              text NOT NULL CHECK (kind IN ('video', 'audio', 'subtitle', 'common')),
    track             text NOT NULL DEFAULT '',
    bitrate_kbps      integer NOT NULL DEFAULT 0 CHECK (bitrate_kbps >= 0),
    size_bytes        bigint NOT NULL CHECK (size_bytes >= 0),
    file_count        integer NOT NULL DEFAULT 0,
    -- A digest of the files' paths and checksums; '' with no files.
    rendition_version text NOT NULL DEFAULT '',
    retired           boolean NOT NULL DEFAULT false,
    UNIQUE (title_id, episode_id, kind, track, bitrate_kbps)
);

-- The same hash as catalog.RenditionKey.ID.
CREATE FUNCTION rendition_id_of(title_id text, episode_id text, kind text, track text, bitrate_kbps integer) RETURNS bigint
LANGUAGE sql STABLE AS $$
    SELECT (('x' || encode(substring(sha256(
        convert_to(title_id, 'UTF8') || '\x00'::bytea || convert_to(episode_id, 'UTF8') || '\x00'::bytea ||
        convert_to(kind, 'UTF8') || '\x00'::bytea || convert_to(track, 'UTF8') || '\x00'::bytea ||
        convert_to(bitrate_kbps::text, 'UTF8')) FOR 8), 'hex'))::bit(64) >> 1)::bigint
$$;

CREATE TABLE cdn_segment (
    -- Byte order, so that the index serves prefix searches.
    path         text COLLATE "C" PRIMARY KEY CHECK (path LIKE '/%'),
    rendition_id bigint NOT NULL REFERENCES rendition,
    title_id     text NOT NULL,
    sequence     integer NOT NULL DEFAULT 0,
    size_bytes   bigint NOT NULL CHECK (size_bytes >= 0),
    sha256       text NOT NULL DEFAULT '',
    md5          text NOT NULL DEFAULT ''
);
CREATE INDEX cdn_segment_by_rendition ON cdn_segment (rendition_id);

-- Files that an import replaced or removed. Appliances may still hold them, so
-- a purge has to reach them.
CREATE TABLE retired_segment (
    path              text COLLATE "C" NOT NULL,
    rendition_id      bigint NOT NULL REFERENCES rendition,
    -- The version of the rendition that last included the file.
    rendition_version text NOT NULL,
    title_id          text NOT NULL,
    size_bytes        bigint NOT NULL,
    sha256            text NOT NULL,
    md5               text NOT NULL,
    retired_at        timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (path, rendition_id, rendition_version)
);
CREATE INDEX retired_segment_by_title ON retired_segment (title_id);

CREATE TABLE release (
    title_id       text NOT NULL,
    episode_id     text NOT NULL DEFAULT '',
    region         text NOT NULL DEFAULT '',
    release_date   date NOT NULL,
    force          boolean NOT NULL DEFAULT false,
    expected_views double precision NOT NULL DEFAULT 0 CHECK (expected_views >= 0),
    PRIMARY KEY (title_id, episode_id, region)
);
CREATE INDEX release_by_date ON release (release_date);

CREATE TABLE signal (
    day      date NOT NULL,
    title_id text NOT NULL,
    kind     text NOT NULL,
    pop_id   text NOT NULL DEFAULT '',
    region   text NOT NULL DEFAULT '',
    value    double precision NOT NULL,
    PRIMARY KEY (day, title_id, kind, pop_id, region)
);
