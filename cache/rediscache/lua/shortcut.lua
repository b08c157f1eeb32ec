
-- The usual exchange, for speed. Most concern only counters and the subject's own
-- bucket and slots, come from a node that is in step with Redis, and have at most one
-- charge, which fits. This shortcut does for those just what exchange does, in local
-- variables. Tests run random histories with it and without it.
--
-- For any other exchange it breaks out of the repeat block before it writes anything,
-- and goes on to the next key. It is not a function, because Lua would then allocate
-- each outer local that it uses, in every call.

local MOST_NAMED = 16 -- counters, so that one command can carry their fields
local keys, messages, replies, answered = KEYS, ARGV, {}, 0

for i = 1, #keys do repeat
  local key, message = keys[i], messages[i + 1]
  local seq, confirmed, _, knownEpoch, _, seeded, spentAt, at, atCycle, _, ownSlots, tokens,
    namedCount, bucketCount, chargeCount, reading, _, want, wantSlots, pos = read(HEADER, message)
  if bucketCount + seeded + reading > 0 or chargeCount > 1 or namedCount > MOST_NAMED then break end

  -- The node holds none of the main quota. The charge is as long as it would be with
  -- a draw for each counter and no floors.
  local namedReportsSize = 0
  if namedCount > 0 then pos, namedReportsSize = named.readNames(namedCount, message, pos) end
  local flags = byte(message, pos)
  if flags >= HAS_HOLDS then break end
  local chargePos = pos + 1 + (flags == HAS_PENDING and COUNT_SIZE or 0) + namedReportsSize
  if chargeCount == 1 and #message + 1 - chargePos ~= ONE_DRAW_CHARGE + namedCount * DRAW_SIZE then break end

  -- The key has the state and the node's field in full, with no holds, and is as the
  -- node left it or later.
  local values
  if namedCount > 0 then values = named.fetch(key, namedCount) else values = try('HMGET', key, 's', nodeField) end
  local state, own = values and values[1], values and values[2]
  if not state or not own or #state ~= STATE_SIZE or #own ~= MAIN_SHARE + COUNT_SIZE - 1 then break end
  local epoch, before, blockedUntil, missing, rate, reserved, slots, nextExpiry,
    u1, u2, u3, u4, u5, u6, itsCycle, leftAt, fullSince, fullUntil = read(STATE, state)
  local _, lastSeq, _, lastSlots, lastSpare, forfeited = read('<dddddd', own)
  if epoch ~= knownEpoch or lastSeq ~= confirmed then break end

  -- No other node's lease has ended.
  slots, reserved = slots - lastSlots, reserved - lastSpare
  if slots + reserved == 0 then nextExpiry = NEVER end
  if nextExpiry <= clock then break end

  -- The subject stays on its clock, and in its hour and its cycle.
  local now = at > before and at or before
  local lags = at > 0 and before - at > MAX_LAG
  local nowMinute, lastMinute = floor(now / MICROS_PER_MINUTE), floor(before / MICROS_PER_MINUTE)
  local hourStart = nowMinute - nowMinute % 60
  if lags or leftAt > before or lastMinute < hourStart or atCycle > itsCycle then break end
  if nowMinute ~= lastMinute then u5 = 0 end

  -- The report is from this hour and this cycle.
  local p1, p2, p3, p4, p5, p6, pendingMinute, pendingCycle = 0, 0, 0, 0, 0, 0, nowMinute, itsCycle
  pos = pos + 1
  if flags == HAS_PENDING then
    p1, p2, p3, p4, p5, p6, pendingMinute, pendingCycle, pos = read(COUNT, message, pos)
    if pendingMinute < hourStart or pendingCycle < itsCycle then break end
    if pendingMinute < nowMinute then p5 = 0 end
    u1, u2, u3, u4, u5, u6 = u1 + p1, u2 + p2, u3 + p3, u4 + p4, u5 + p5, u6 + p6
    if min(u1, u2, u3, u4, u5, u6) < 0 then break end
  end

  -- None of its tokens may have been regained while another node moved the bucket on.
  if tokens > 0 and spentAt < fullUntil then break end
  if tokens ~= forfeited then
    local spent = max(before, min(spentAt, now))
    missing, before = max(0, max(0, missing - (spent - before) / 1e6 * rate) + (tokens - forfeited)), spent
  end
  fullSince, fullUntil = fullSpan(fullSince, fullUntil, missing, rate, before, now)
  missing = missing - (now - before) / 1e6 * rate
  if missing < 0 then missing = 0 end

  local found, verdict, drawPos
  local taken, spare = 0, 0
  if chargeCount == 1 then
    -- The first draw is on the main quota, and is not held.
    local cost, _, drawCount, _, concurrent, capacity, newRate, _, _, place, amount, hold, _, _, l1, l2, l3, l4, l5, l6 =
      read('<dddddddddddddddddddd', message, chargePos)
    if drawCount ~= namedCount + 1 or place ~= 1 or hold == 1 then break end
    drawPos = chargePos + ONE_DRAW_CHARGE

    local left = min(l1 ~= 0 and l1 - u1 or NEVER, l2 ~= 0 and l2 - u2 or NEVER, l3 ~= 0 and l3 - u3 or NEVER,
      l4 ~= 0 and l4 - u4 or NEVER, l5 ~= 0 and l5 - u5 or NEVER, l6 ~= 0 and l6 - u6 or NEVER)
    local unavailable = missing + (reserved - reserved % 1)
    local whole = capacity > 0 and floor(capacity - unavailable + 1e-6) or NEVER
    local free = concurrent > 0 and concurrent - slots - ownSlots or NEVER
    local fits = amount > 0 and amount <= left and cost > 0 and cost <= whole and blockedUntil <= now and free > 0
    if not fits then break end

    local spareSlots = 0
    if want >= 0 then
      spare, spareSlots = reserve(want, wantSlots, left - amount, whole - cost, free - 1, concurrent, missing - tokens)
    end
    found = pack(FOUND, epoch, now, itsCycle, slots, unavailable, rate, blockedUntil, u1, u2, u3, u4, u5, u6)
    verdict = spare >= 1 and 'fq' .. pack('<dd', spare, spareSlots) or spare > 0 and 'fs' or 'f-'
    taken = amount + (spare - spare % 1)
    ownSlots = ownSlots + spareSlots + (concurrent > 0 and 1 or 0)
    if capacity > 0 then missing, rate, tokens = missing + cost, newRate, tokens + cost end
  end
  if u4 + taken > MOST then break end

  if ownSlots + spare > 0 and expiry < nextExpiry then nextExpiry = expiry end
  state = pack(STATE, epoch, now, blockedUntil, missing, rate, reserved + spare, slots + ownSlots, nextExpiry,
    u1 + taken, u2 + taken, u3 + taken, u4 + taken, u5 + taken, u6 + taken, itsCycle, leftAt, fullSince, fullUntil)
  own = pack(OWN, 0, seq, expiry, ownSlots, spare, 0, tokens,
    p1 + taken, p2 + taken, p3 + taken, p4 + taken, p5 + taken, p6 + taken, nowMinute, itsCycle)

  local namedFound = ''
  if namedCount > 0 then
    namedFound = named.apply(values, namedCount, seq, nowMinute, itsCycle, message, pos, drawPos)
    if not namedFound then break end
    named.write(key, namedCount, state, own)
  else
    call('HSET', key, 's', state, nodeField, own)
  end
  replies[i] = found and found .. '-' .. namedFound .. verdict or epoch
  answered = answered + 1
until true end

if answered == #keys then return replies end
