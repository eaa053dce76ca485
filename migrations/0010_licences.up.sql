-- When and where a title may be shown. A title with no row is always available.
-- Each end is a time, a day on the PoP's own clock, or NULL for no limit.
CREATE TABLE licence (
    title_id        text NOT NULL,
    -- '' for every region that has no row of its own for the title.
    region          text NOT NULL DEFAULT '',
    available_from  timestamptz,
    available_until timestamptz,
    first_day       date,
    last_day        date,
    CONSTRAINT one_start CHECK (available_from IS NULL OR first_day IS NULL),
    CONSTRAINT one_end CHECK (available_until IS NULL OR last_day IS NULL),
    CONSTRAINT ends_after_start CHECK (available_from < available_until AND first_day <= last_day)
);
CREATE INDEX licence_by_title ON licence (title_id);

-- A title that is removed leaves its retired renditions behind, so that a later
-- takedown still reaches the copies that appliances hold.
ALTER TABLE rendition DROP CONSTRAINT rendition_title_id_fkey;
