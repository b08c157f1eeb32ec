-- What is kept in Redis, and the work on it that few exchanges need.
--
-- A subject is one hash, whose values are runs of doubles:
--
--   s              the state: epoch, clock, bucket, totals over the holders, and
--                  the main quota's use as of that clock
--   h<node>        a holder: what a node holds, until when, and its main tally
--   q<name>        a named quota's spend
--   t<node><name>  a named tally, and its session
--   r<name>        what a lost spend was rebuilt from
--
-- A spend is {hour's, day's, month's, lifetime's use, the hour}, and a tally is
-- the part of a spend that is one node's. Times are in microseconds. Leases and
-- epochs go by Redis's clock, all else by the callers'.

local HOUR, NEVER = 3600e6, 2 ^ 53
local STATE, HOLDER, SPEND, TALLY = '<dddddddddddd', '<ddddddddddd', '<ddddd', '<dddddd'

local pack, read, call, floor, min, max = struct.pack, struct.unpack, redis.call, math.floor, math.min, math.max

local lease, tallyLife, stateLife = read('<ddd', ARGV[1])
local node = ARGV[1]:sub(25, 36)
local holderField = 'h' .. node
local time = call('TIME')
local clock = time[1] * 1e6 + time[2]

-- monthOf numbers the calendar months. It counts years from March, which puts
-- leap days last.
local function monthOf(day)
  local era, rest = floor((day + 719468) / 146097), (day + 719468) % 146097
  local year = floor((rest - floor(rest / 1460) + floor(rest / 36524) - floor(rest / 146096)) / 365)
  rest = rest - (365 * year + floor(year / 4) - floor(year / 100))
  return (era * 400 + year) * 12 + floor((5 * rest + 2) / 153)
end

-- roll returns what is left of a day's and a month's use in a later hour, after
-- the zero that is left of the hour's.
local function roll(day, month, from, to)
  from, to = floor(from / 24), floor(to / 24)
  if from == to then return 0, day, month end
  return 0, 0, monthOf(from) == monthOf(to) and month or 0
end

local function advance(spend, hour)
  if spend[5] < hour then
    spend[1], spend[2], spend[3] = roll(spend[2], spend[3], spend[5], hour)
    spend[5] = hour
  end
  return spend
end

local function spendAt(hour, data, pos)
  if not data then return {0, 0, 0, 0, hour} end
  return advance({read(SPEND, data, pos)}, hour)
end

-- rebuild merges one node's claims, at pos in its request, into a spend that was
-- lost. The lost part is the higher of two estimates, neither of which counts
-- anything twice: stored usage, and the latest figure that any node saw plus what
-- all nodes have spent since they last reported.
local function rebuild(key, name, used, hour, request, pos)
  local record = call('HGET', key, 'r' .. name)
  local stored, seen, pending = spendAt(hour, record, 1), spendAt(hour, record, 41), spendAt(hour, record, 81)
  local itsStored, itsSeen, itsPending = spendAt(hour, request, pos), spendAt(hour, request, pos + 40), spendAt(hour, request, pos + 80)
  for w = 1, 4 do
    local since = used[w] - max(stored[w], seen[w] + pending[w])
    stored[w], seen[w], pending[w] = max(stored[w], itsStored[w] - since), max(seen[w], itsSeen[w]), pending[w] + itsPending[w]
    used[w] = since + max(stored[w], seen[w] + pending[w])
  end
  call('HSET', key, 'r' .. name,
    pack(SPEND, unpack(stored, 1, 5)) .. pack(SPEND, unpack(seen, 1, 5)) .. pack(SPEND, unpack(pending, 1, 5)))
  return used[1], used[2], used[3], used[4]
end

-- reap frees what other nodes hold on expired leases, and deletes the records of
-- those long gone. It returns the slots and tokens that the rest hold, when their
-- first lease ends, and the reserved tokens that must be taken as spent.
local function reap(key)
  local slots, escrow, nextExpiry, forfeit = 0, 0, NEVER, 0
  local all, gone = call('HGETALL', key), {}
  for i = 1, #all, 2 do
    local field = all[i]
    if field:sub(1, 1) == 'h' and field ~= holderField then
      local session, seq, expiry, held, spare, tokens, tally = read('<dddddd', all[i + 1])
      if held + spare > 0 and expiry > clock then
        slots, escrow, nextExpiry = slots + held, escrow + spare, min(nextExpiry, expiry)
      elseif expiry + tallyLife <= clock then
        gone[field:sub(2)] = true
      elseif held + spare > 0 then
        forfeit = forfeit + spare
        call('HSET', key, field, pack('<dddddd', session, seq, expiry, 0, 0, tokens + spare) .. all[i + 1]:sub(tally))
      end
    end
  end
  for i = 1, #all, 2 do
    if all[i]:find('^[ht]') and gone[all[i]:sub(2, #node + 1)] then call('HDEL', key, all[i]) end
  end
  return slots, escrow, nextExpiry, forfeit
end

-- loadNamed reads count named quotas at pos in a request, and puts the tallies
-- reported there in place of those on record. It returns the quotas, their spends
-- as the reply holds them, and the position after them.
local function loadNamed(key, request, pos, count, seeded, claiming, session, hour)
  local quotas, found = {}, ''
  for i = 1, count do
    local tally = advance({read(TALLY, request, pos)}, hour) -- the sixth is the length of the name
    local name = request:sub(pos + 48, pos + 47 + tally[6])
    pos = pos + 48 + tally[6]
    local values = call('HMGET', key, 'q' .. name, 't' .. node .. name)
    local used = spendAt(hour, values[1])
    if claiming then
      rebuild(key, name, used, hour, request, pos)
    else
      local last = values[2] and {read(TALLY, values[2])}
      last = last and last[6] == session and advance(last, hour) or spendAt(hour)
      for w = 1, 4 do used[w] = max(0, used[w] + tally[w] - last[w]) end
    end
    quotas[i], pos = {name = name, used = used, tally = tally}, pos + seeded * 120
    found = found .. pack(SPEND, used[1], used[2], used[3], used[4], hour)
  end
  return quotas, found, pos
end

-- pickNamed reads count limits at pos in a request. It returns the quotas that
-- they are on, the least that any of them leaves, and the position after them.
local function pickNamed(quotas, request, pos, count, hour)
  local picked, left = {}, NEVER
  for i = 1, count do
    local limits = {read('<ddddd', request, pos)} -- the fifth is the quota's index
    picked[i], pos = quotas[limits[5]], limits[6]
    local used = advance(picked[i].used, hour)
    advance(picked[i].tally, hour)
    for w = 1, 4 do
      if limits[w] > 0 then left = min(left, limits[w] - used[w]) end
    end
  end
  return picked, left, pos
end

local function chargeNamed(quotas, cost)
  for _, quota in ipairs(quotas) do
    local used, tally = quota.used, quota.tally
    for w = 1, 4 do used[w], tally[w] = used[w] + cost, tally[w] + cost end
  end
end

local function saveNamed(key, quotas, session)
  for _, quota in ipairs(quotas) do
    quota.tally[6] = session
    call('HSET', key, 'q' .. quota.name, pack(SPEND, unpack(quota.used, 1, 5)),
      't' .. node .. quota.name, pack(TALLY, unpack(quota.tally, 1, 6)))
  end
end

