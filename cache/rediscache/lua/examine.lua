-- Tries each command that exchanges use, on a key that no subject has. It returns
-- the name and the error of each that failed.

local key, failures = KEYS[1], {}

local function try(name, ...)
  local reply = redis.pcall(name, ...)
  if type(reply) == 'table' and reply.err then
    failures[#failures + 1] = name
    failures[#failures + 1] = reply.err
  end
end

try('TIME')
try('TYPE', key)
try('HGET', key, 'x')
try('HMGET', key, 'x')
try('HGETALL', key)

-- HSET is the first write, since a Redis that is full refuses only a script's first.
-- Any one of the other three takes the key away again.
try('HSET', key, 'x', 1)
try('EXPIRE', key, 1)
try('HDEL', key, 'x')
try('DEL', key)
return failures
