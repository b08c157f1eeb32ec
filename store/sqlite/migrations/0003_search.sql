-- For an operator's search. The second index is on the end of the hint, as
-- Dialect.HintEnd spells it. Being an expression, it also covers the keys that
-- older nodes write.
CREATE INDEX apikey_keys_name ON apikey_keys (name_lower);
CREATE INDEX apikey_keys_hint ON apikey_keys (substr(data, instr(data, X'222C22') - 4, 4));
