-- Makes one exchange for each key. exchange.go says what that is, wire.go writes
-- the requests, and view.go replays the verdicts.
--
-- A subject is one hash, whose values are runs of doubles:
--
--   s              the state: epoch, clock, bucket, and totals over the holders
--   q<name>        a quota's spend
--   h<node>        a holder: what a node holds, and until when
--   t<node><name>  a tally: the part of a spend that is the node's, and its session
--   r<name>        what a lost spend was rebuilt from
--
-- A spend is {hour's, day's, month's, lifetime's use, the hour}. Times are in
-- microseconds. Leases and epochs go by Redis's clock, all else by the callers'.

local LOST, REPEATED, FOREIGN = 2, 3, 4
local HOUR, NEVER = 3600e6, 2 ^ 53
local STATE, HOLDER, SPEND, TALLY = '<dddddddd', '<dddddd', '<ddddd', '<dddddd'

local pack, read, call, floor, min, max = struct.pack, struct.unpack, redis.call, math.floor, math.min, math.max

local lease, tallyLife, stateLife = read('<ddd', ARGV[1])
local node = ARGV[1]:sub(25, 36)
local holderField, tallyField = 'h' .. node, 't' .. node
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

-- advance moves a spend on to hour, emptying the windows that have ended.
local function advance(spend, hour)
  if spend[5] < hour then
    local from, to = floor(spend[5] / 24), floor(hour / 24)
    spend[1], spend[5] = 0, hour
    if from ~= to then
      spend[2] = 0
      if monthOf(from) ~= monthOf(to) then spend[3] = 0 end
    end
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
      local session, seq, expiry, held, spare, tokens = read(HOLDER, all[i + 1])
      if held + spare > 0 and expiry > clock then
        slots, escrow, nextExpiry = slots + held, escrow + spare, min(nextExpiry, expiry)
      elseif expiry + tallyLife <= clock then
        gone[field:sub(2)] = true
      elseif held + spare > 0 then
        forfeit = forfeit + spare
        call('HSET', key, field, pack(HOLDER, session, seq, expiry, 0, 0, tokens + spare))
      end
    end
  end
  for i = 1, #all, 2 do
    if all[i]:find('^[ht]') and gone[all[i]:sub(2, #node + 1)] then call('HDEL', key, all[i]) end
  end
  return slots, escrow, nextExpiry, forfeit
end

local function exchange(key, request)
  local seq, session, knownEpoch, knownSeq, age, at, held, want, wantSlots, seeded, quotaCount, askCount, tokens, pos =
    read('<ddddddddddddd', request)

  local fields, quotas = {'s', holderField, false, false}, {}
  for i = 1, quotaCount do
    local tally = {read(TALLY, request, pos)} -- the sixth is the length of the name
    local name = request:sub(pos + 48, pos + 47 + tally[6])
    pos = pos + 48 + tally[6]
    quotas[i] = {name = name, tally = tally, claims = pos, used = false}
    fields[2 * i + 1], fields[2 * i + 2] = 'q' .. name, tallyField .. name
    pos = pos + seeded * 120
  end
  local values = redis.pcall('HMGET', key, unpack(fields))
  if not values or values.err then
    if call('TYPE', key).ok ~= 'hash' then return FOREIGN end
    values = call('HMGET', key, unpack(fields))
  end

  local epoch, now, blockedUntil, missing, rate, escrow, slots, nextExpiry = 0, 0, 0, 0, 0, 0, 0, NEVER
  if values[1] then
    epoch, now, blockedUntil, missing, rate, escrow, slots, nextExpiry = read(STATE, values[1])
  end
  local lastSession, lastSeq, lastHeld, lastSpare, lastTokens, _ = 0, 0, 0, 0, 0, nil
  if values[2] then
    lastSession, lastSeq, _, lastHeld, lastSpare, lastTokens = read(HOLDER, values[2])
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
    epoch, values, joined = max(clock, epoch + 1, knownEpoch + 1), {}, false
    escrow, slots, lastHeld, lastSpare = 0, 0, 0, 0
  end

  -- Replace what is on record for the node by what it reports.
  escrow, slots = escrow - lastSpare, slots - lastHeld
  if escrow + slots == 0 then nextExpiry = NEVER end
  local forfeit = 0
  if nextExpiry <= clock or values[1] and not values[2] then
    slots, escrow, nextExpiry, forfeit = reap(key)
  end
  local firstHour = floor(now / HOUR)
  if at > now then
    missing, now = max(0, missing - (at - now) / 1e6 * rate), at
  end
  if claiming then lastTokens = tokens elseif not joined then lastTokens = 0 end
  missing = max(0, missing + forfeit + tokens - lastTokens)

  local hour, found = floor(now / HOUR), ''
  for i = 1, quotaCount do
    local quota = quotas[i]
    local used, tally = spendAt(hour, values[2 * i + 1]), advance(quota.tally, hour)
    if claiming then
      rebuild(key, quota.name, used, hour, request, quota.claims)
    else
      local last = values[2 * i + 2] and {read(TALLY, values[2 * i + 2])}
      last = last and last[6] == session and advance(last, hour) or spendAt(hour)
      for w = 1, 4 do
        local n = used[w] + tally[w] - last[w]
        used[w] = n > 0 and n or 0
      end
    end
    quota.used = used
    found = found .. pack(SPEND, used[1], used[2], used[3], used[4], hour)
  end
  local foundNow, foundBlock, foundMissing, foundRate = now, blockedUntil, missing, rate

  -- Decide on each request. left, whole and free end as the last one leaves them.
  local verdicts, recall, verdict, left, whole, free = '', false, nil, 0, 0, 0
  for _ = 1, askCount do
    local askedAt, cost, observe, concurrent, capacity, block, askedRate, count
    askedAt, cost, observe, concurrent, capacity, block, askedRate, count, pos = read('<dddddddd', request, pos)
    if askedAt > now then
      missing, now = max(0, missing - (askedAt - now) / 1e6 * rate), askedAt
      if now >= (hour + 1) * HOUR then
        hour = floor(now / HOUR)
        for _, quota in ipairs(quotas) do
          advance(quota.used, hour)
          advance(quota.tally, hour)
        end
      end
    end

    local namedLeft, charged = NEVER, {}
    for i = 1, count do
      local index, hourly, daily, monthly, lifetime
      index, hourly, daily, monthly, lifetime, pos = read('<ddddd', request, pos)
      local used = quotas[index].used
      local least = min(hourly > 0 and hourly - used[1] or NEVER, daily > 0 and daily - used[2] or NEVER,
        monthly > 0 and monthly - used[3] or NEVER, lifetime > 0 and lifetime - used[4] or NEVER)
      if i == 1 then left = least else namedLeft = min(namedLeft, least) end
      charged[i] = quotas[index]
    end
    local blocked = capacity > 0 and blockedUntil > now
    whole, free = NEVER, concurrent > 0 and concurrent - slots - held or NEVER
    if capacity > 0 then
      missing, rate = min(missing, capacity), askedRate
      whole = floor(capacity - missing - escrow + 1e-6)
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
    verdicts = verdicts .. verdict

    if verdict == 'f' or verdict == 'o' then
      for i = 1, count do
        local used, tally = charged[i].used, charged[i].tally
        for w = 1, 4 do used[w], tally[w] = used[w] + cost, tally[w] + cost end
      end
      if capacity > 0 and cost <= whole then missing, tokens = missing + cost, tokens + cost end
      if concurrent > 0 then held = held + 1 else wantSlots = 0 end
      left, whole, free = left - cost, whole - cost, free - 1
    end
  end

  -- A reservation is charged to the quota at once. Its tokens are held in escrow
  -- until they are reported, or they would grow back while they are still unspent.
  local spare, spareSlots = 0, 0
  if want > 0 and verdict == 'f' and not recall and left >= 1000 and whole >= 100 and free >= 4 then
    spare, spareSlots = min(want, floor(left / 32), floor(whole / 8)), min(wantSlots, floor(free / 4))
    local used, tally = quotas[1].used, quotas[1].tally
    for w = 1, 4 do used[w], tally[w] = used[w] + spare, tally[w] + spare end
    held = held + spareSlots
  end
  if held + spare > 0 then nextExpiry = min(nextExpiry, clock + lease) end

  local writes = {
    's', pack(STATE, epoch, now, blockedUntil, missing, rate, escrow + spare, slots + held, nextExpiry),
    holderField, pack(HOLDER, session, seq, clock + lease, held, spare, tokens),
    false, false, false, false,
  }
  for i = 1, quotaCount do
    local used, tally = quotas[i].used, quotas[i].tally
    writes[4 * i + 1], writes[4 * i + 2] = fields[2 * i + 1], pack(SPEND, used[1], used[2], used[3], used[4], hour)
    writes[4 * i + 3], writes[4 * i + 4] = fields[2 * i + 2], pack(TALLY, tally[1], tally[2], tally[3], tally[4], hour, session)
  end
  call('HSET', key, unpack(writes))
  if not joined or hour ~= firstHour then call('EXPIRE', key, stateLife) end
  if recall then redis.pcall('PUBLISH', ARGV[1]:sub(37), key) end -- an ACL may forbid it

  return pack('<ddddddddd', spare, spareSlots, epoch, foundNow, foundBlock, foundMissing, foundRate, escrow, slots) .. found .. verdicts
end

local replies = {}
for i = 1, #KEYS do
  replies[i] = exchange(KEYS[i], ARGV[i + 1])
end
return replies
