-- For a page of an account's entries of credit, newest first.
CREATE INDEX apikey_references_order ON apikey_references (user_id, kind, seq);
