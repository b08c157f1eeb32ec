
-- What every call needs. script.go says how the files make up the script.

local pack, read = struct.pack, struct.unpack
local call, try = redis.call, redis.pcall
local floor, min, max, byte = math.floor, math.min, math.max, string.byte

local NEVER, MOST = 2 ^ 53, 2 ^ 53 - 1
local MICROS_PER_MINUTE = 60e6
local MAX_LAG = 120e6 -- cache.MaxLag

-- The layouts of values, which fields.lua explains.
local COUNT, COUNT_SIZE = '<dddddddd', 64
local STATE, STATE_SIZE = '<dddddddddddddddddd', 144
local COUNTER_SIZE = 72 -- of a named counter, without holds
local OWN = '<ddddddddddddddd' -- the node's own field
local NAMED_SHARE, MAIN_SHARE = 9, 57 -- where the first count of a share starts

-- The layouts of messages and replies, of which wire.go is the other end.
local HEADER = '<ddddddddddddddddddd'
local HAS_PENDING, HAS_HOLDS = 1, 2 -- the bits of a report's first byte
local ONE_DRAW_CHARGE, DRAW_SIZE = 160, 88 -- sizes, if no draw has a floor
local FOUND = '<ddddddddddddd' -- the start of a reply
local LOST, REPEATED, FOREIGN = 2, 3, 4

-- hasNamed is 1 if any message of the call names a counter.
--
-- Leases and epochs go by Redis's clock, or by the node's if TIME is forbidden.
-- All else goes by the times in the charges. All are in microseconds.
local lease, shareLife, keyLife, clock, hasNamed = read('<ddddd', ARGV[1])
local node = ARGV[1]:sub(41, 52)
local nodeField = 'h' .. node
local time = try('TIME')
if not time.err then clock = time[1] * 1e6 + time[2] end
local expiry = clock + lease

-- fullSpan returns the latest span in which a bucket has been full, given the span
-- until now, and that it lacked missing tokens at the time from.
local function fullSpan(fullSince, fullUntil, missing, rate, from, now)
  local fullAt = rate > 0 and from + missing / rate * 1e6 or NEVER
  if fullAt >= now then return fullSince, fullUntil end
  return fullAt > fullUntil and fullAt or fullSince, now
end

-- SLOTS_ONLY is the size of a reservation that has only slots. It is too small to
-- change a count of tokens. But it makes a node of the first release call the
-- slots back, which that does only while some tokens are reserved (invariant 9).
local SLOTS_ONLY = 2 ^ -28

-- reserve returns how much of the main quota, and how many more slots, a node may
-- take in advance (invariant 4). It is given what the last charge left, and how many
-- tokens the bucket lacks apart from those of this exchange. If a small bucket has
-- filled up again since the last exchange, its subject is far from that limit too.
local function reserve(want, wantSlots, left, whole, free, concurrent, lackedBefore)
  if free < 4 then return 0, 0 end
  local plentyOfTokens = whole >= 100 or (whole >= 32 and lackedBefore < 1)
  if want > 0 and left >= 1000 and plentyOfTokens then
    return floor(min(want, left / 32, whole / 8)), concurrent > 0 and floor(min(wantSlots, free / 4)) or 0
  end
  local plentyOfSlots = concurrent > 0 and free >= concurrent / 2
  return plentyOfSlots and SLOTS_ONLY or 0, 0
end
