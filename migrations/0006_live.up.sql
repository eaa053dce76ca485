-- Live events. Appliances treat the paths under prefix as live between the two times.
CREATE TABLE live_event (
    event_id       text PRIMARY KEY CHECK (event_id <> ''),
    prefix         text COLLATE "C" NOT NULL CHECK (prefix LIKE '/_%/'),
    starts_at      timestamptz NOT NULL,
    ends_at        timestamptz NOT NULL,
    -- Every appliance keeps the segments younger than this.
    cutoff_seconds integer NOT NULL DEFAULT 300 CHECK (cutoff_seconds > 0),
    -- How many appliances of each PoP keep a rendition whole.
    owners         integer NOT NULL DEFAULT 1 CHECK (owners > 0),
    CONSTRAINT ends_after_start CHECK (ends_at >= starts_at)
);
CREATE INDEX live_event_by_end ON live_event (ends_at);
