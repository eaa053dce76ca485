-- What the latest imported backtest expected of each PoP, for the console to
-- show beside the traffic that was measured. Rates are in megabits a second.
CREATE TABLE expected_traffic (
    pop_id             text PRIMARY KEY REFERENCES pop ON DELETE CASCADE,
    -- The backtest's row for what is installed: 'warmed' or 'appliance'.
    policy             text NOT NULL,
    first_day          date NOT NULL,
    last_day           date NOT NULL,
    -- The peak hours, in minutes after local midnight.
    peak_start_minute  integer NOT NULL,
    peak_end_minute    integer NOT NULL,
    -- The mean in the peak hours, and the 95th percentile of 5-minute samples.
    peak_mbps          double precision NOT NULL,
    p95_mbps           double precision NOT NULL,
    -- The same for an LRU cache with no help.
    baseline_peak_mbps double precision NOT NULL,
    baseline_p95_mbps  double precision NOT NULL
);

-- Fills are billed like misses, so a PoP's upstream traffic counts both.
ALTER TABLE pop_traffic ADD fill_bytes bigint NOT NULL DEFAULT 0;
