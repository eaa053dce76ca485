-- Every write that came through the API or the console. The row is added before
-- the write is tried, so none can happen unrecorded. Rows are never pruned.
CREATE TABLE audit_log (
    audit_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at       timestamptz NOT NULL,
    -- The name of the credential.
    actor    text NOT NULL,
    action   text NOT NULL,
    subject  text NOT NULL,
    -- 'done', why it was not, or '' if the advisor stopped before it knew.
    outcome  text NOT NULL DEFAULT ''
);

CREATE INDEX pop_fill_queue_failed ON pop_fill_queue (pop_id) WHERE status = 'failed';
