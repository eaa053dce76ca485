-- How many of a PoP's appliances hold each rendition. With 0 the planner's own
-- setting applies. A number above the count of appliances means all of them.
ALTER TABLE pop ADD COLUMN replicas integer NOT NULL DEFAULT 0 CONSTRAINT pop_replicas_not_negative CHECK (replicas >= 0);
