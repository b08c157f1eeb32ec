-- Redis provides struct. Imitations of it such as miniredis do not, and get this
-- one, which knows only runs of little-endian doubles that are zero or normal.
local struct = rawget(_G, 'struct') or {
  pack = function(format, ...)
    local bytes = {}
    for _, x in ipairs({...}) do
      local fraction, exponent = math.frexp(math.abs(x))
      local rest = x == 0 and 0 or (fraction * 2 - 1) * 2 ^ 52
      for _ = 1, 6 do
        bytes[#bytes + 1] = rest % 256
        rest = math.floor(rest / 256)
      end
      local top = x == 0 and 0 or (x < 0 and 32768 or 0) + (exponent + 1022) * 16 + rest
      bytes[#bytes + 1] = top % 256
      bytes[#bytes + 1] = math.floor(top / 256)
    end
    return string.char(unpack(bytes))
  end,

  unpack = function(format, data, pos)
    local values = {}
    pos = pos or 1
    for i = 1, #format - 1 do
      local top = data:byte(pos + 7) * 256 + data:byte(pos + 6)
      local exponent, rest = math.floor(top / 16) % 2048, top % 16
      for j = 5, 0, -1 do
        rest = rest * 256 + data:byte(pos + j)
      end
      local x = exponent == 0 and 0 or math.ldexp(1 + rest / 2 ^ 52, exponent - 1023)
      values[i], pos = top >= 32768 and -x or x, pos + 8
    end
    values[#format] = pos
    return unpack(values)
  end,
}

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

-- Makes one exchange for each key. exchange.go says what that is, wire.go writes
-- the requests, and view.go replays the verdicts. records.lua comes first.
--
-- Redis spends most of its time here, so the usual path makes no table and calls
-- few functions. The main quota's use is in u1 to u4 and its tally in t1 to t4,
-- from the hour to the lifetime.

local LOST, REPEATED, FOREIGN = 2, 3, 4
local try = redis.pcall

local function exchange(key, request)
  local seq, session, knownEpoch, knownSeq, age, at, held, want, wantSlots, seeded, namedCount, askCount, tokens,
    t1, t2, t3, t4, tallyHour, pos = read('<dddddddddddddddddd', request)

  local values = try('HMGET', key, 's', holderField)
  if not values or values.err then
    if call('TYPE', key).ok ~= 'hash' then return FOREIGN end
    values = call('HMGET', key, 's', holderField)
  end
  local state, holder = values[1], values[2]
  local epoch, now, blockedUntil, missing, rate, escrow, slots, nextExpiry, u1, u2, u3, u4 = 0, 0, 0, 0, 0, 0, 0, NEVER, 0, 0, 0, 0
  if state then
    epoch, now, blockedUntil, missing, rate, escrow, slots, nextExpiry, u1, u2, u3, u4 = read(STATE, state)
  end
  local lastSession, lastSeq, _, lastHeld, lastSpare, lastTokens, l1, l2, l3, l4, lastHour = 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0
  if holder then
    lastSession, lastSeq, _, lastHeld, lastSpare, lastTokens, l1, l2, l3, l4, lastHour = read(HOLDER, holder)
  end
  if seq <= lastSeq then return REPEATED end

  -- A state that is missing, or older than the node has seen, starts a new epoch.
  -- A node that spent before the present epoch began must add its claims to it.
  local joined = lastSession == session
  local stale = epoch == 0 or epoch < knownEpoch or epoch == knownEpoch and lastSeq < knownSeq
  local claiming = stale or not joined and (knownEpoch > 0 and epoch ~= knownEpoch or age > 0 and epoch > clock - age)
  if claiming and seeded == 0 then return LOST end
  if stale then
    call('DEL', key)
    epoch, state, joined = max(clock, epoch + 1, knownEpoch + 1), false, false
    escrow, slots, lastHeld, lastSpare, u1, u2, u3, u4 = 0, 0, 0, 0, 0, 0, 0, 0
  end

  -- Replace what is on record for the node by what it reports.
  escrow, slots = escrow - lastSpare, slots - lastHeld
  if escrow + slots == 0 then nextExpiry = NEVER end
  local forfeit = 0
  if nextExpiry <= clock or state and not holder then
    slots, escrow, nextExpiry, forfeit = reap(key)
  end
  local firstHour = floor(now / HOUR)
  local hour = firstHour
  if at > now then
    missing, now, hour = max(0, missing - (at - now) / 1e6 * rate), at, floor(at / HOUR)
    if hour > firstHour then u1, u2, u3 = roll(u2, u3, firstHour, hour) end
  end
  if tallyHour < hour then t1, t2, t3 = roll(t2, t3, tallyHour, hour) end
  if claiming then
    lastTokens, u1, u2, u3, u4 = tokens, rebuild(key, '', {u1, u2, u3, u4}, hour, request, pos)
  else
    if not joined then
      lastTokens, l1, l2, l3, l4 = 0, 0, 0, 0, 0
    elseif lastHour < hour then
      l1, l2, l3 = roll(l2, l3, lastHour, hour)
    end
    u1, u2, u3, u4 = u1 + t1 - l1, u2 + t2 - l2, u3 + t3 - l3, u4 + t4 - l4
    if u1 < 0 or u2 < 0 or u3 < 0 or u4 < 0 then u1, u2, u3, u4 = max(0, u1), max(0, u2), max(0, u3), max(0, u4) end
  end
  missing, pos = missing + forfeit + tokens - lastTokens, pos + seeded * 120
  if missing < 0 then missing = 0 end

  local named, rest = nil, '' -- rest is the end of the reply: named spends, then verdicts
  if namedCount > 0 then
    named, rest, pos = loadNamed(key, request, pos, namedCount, seeded, claiming, session, hour)
  end
  local foundNow, foundBlock, foundMissing, foundRate, foundHour, f1, f2, f3, f4 = now, blockedUntil, missing, rate, hour, u1, u2, u3, u4

  -- Decide on each request. left, whole and free end as the last one leaves them.
  local recall, verdict, left, whole, free = false, nil, 0, 0, 0
  for _ = 1, askCount do
    local askedAt, cost, observe, concurrent, capacity, block, askedRate, hourly, daily, monthly, lifetime, count, after =
      read('<dddddddddddd', request, pos)
    if askedAt > now then
      missing, now = missing - (askedAt - now) / 1e6 * rate, askedAt
      if missing < 0 then missing = 0 end
      if now >= (hour + 1) * HOUR then
        local from = hour
        hour = floor(now / HOUR)
        u1, u2, u3 = roll(u2, u3, from, hour)
        t1, t2, t3 = roll(t2, t3, from, hour)
      end
    end

    local picked, namedLeft = nil, NEVER
    if count > 0 then picked, namedLeft, after = pickNamed(named, request, after, count, hour) end
    left, pos = min(hourly > 0 and hourly - u1 or NEVER, daily > 0 and daily - u2 or NEVER,
      monthly > 0 and monthly - u3 or NEVER, lifetime > 0 and lifetime - u4 or NEVER), after
    local blocked = capacity > 0 and blockedUntil > now
    whole, free = NEVER, concurrent > 0 and concurrent - slots - held or NEVER
    if capacity > 0 then
      if missing > capacity then missing = capacity end
      rate, whole = askedRate, floor(capacity - missing - escrow + 1e-6)
    end

    local possible = not blocked and cost <= namedLeft
    if possible and cost <= left and cost <= whole and free > 0 then
      verdict = 'f'
    elseif observe == 1 then
      verdict = 'o'
    elseif possible and escrow > 0 and cost <= left + escrow and cost <= whole + escrow and free + slots > 0 then
      verdict, recall = 'c', true
    else
      verdict = 'r'
      if capacity > 0 and not blocked and cost > whole then blockedUntil = now + block end
    end
    rest = rest .. verdict

    if verdict == 'f' or verdict == 'o' then
      u1, u2, u3, u4, t1, t2, t3, t4 = u1 + cost, u2 + cost, u3 + cost, u4 + cost, t1 + cost, t2 + cost, t3 + cost, t4 + cost
      if picked then chargeNamed(picked, cost) end
      if capacity > 0 and cost <= whole then missing, tokens = missing + cost, tokens + cost end
      if concurrent > 0 then held = held + 1 else wantSlots = 0 end
      left, whole, free = left - cost, whole - cost, free - 1
    end
  end

  -- A reservation is charged to the quota at once. Its tokens are held in escrow
  -- until they are reported, or they would grow back while they are still unspent.
  local spare, spareSlots = 0, 0
  if want > 0 and verdict == 'f' and not recall and left >= 1000 and whole >= 100 and free >= 4 then
    spare, spareSlots = floor(min(want, left / 32, whole / 8)), floor(min(wantSlots, free / 4))
    u1, u2, u3, u4, t1, t2, t3, t4 = u1 + spare, u2 + spare, u3 + spare, u4 + spare, t1 + spare, t2 + spare, t3 + spare, t4 + spare
    held = held + spareSlots
  end
  local expiry = clock + lease
  if held + spare > 0 and expiry < nextExpiry then nextExpiry = expiry end

  call('HSET', key,
    's', pack(STATE, epoch, now, blockedUntil, missing, rate, escrow + spare, slots + held, nextExpiry, u1, u2, u3, u4),
    holderField, pack(HOLDER, session, seq, expiry, held, spare, tokens, t1, t2, t3, t4, hour))
  if named then saveNamed(key, named, session) end
  if not joined or hour ~= firstHour then call('EXPIRE', key, stateLife) end
  if recall then try('PUBLISH', ARGV[1]:sub(37), key) end -- an ACL may forbid it

  return pack('<dddddddddddddd', spare, spareSlots, epoch, foundNow, foundBlock, foundMissing, foundRate, escrow, slots,
    f1, f2, f3, f4, foundHour) .. rest
end

local keys, args, replies = KEYS, ARGV, {}
for i = 1, #keys do
  replies[i] = exchange(keys[i], args[i + 1])
end
return replies
