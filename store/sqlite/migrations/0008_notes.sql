-- What one holder of a lease leaves for the next.
ALTER TABLE apikey_leases ADD COLUMN note BLOB;
