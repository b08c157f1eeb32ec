
-- The usual exchange, for speed. Most concern only the main quota, come from a node
-- that is in step with Redis, and have at most one charge, which fits. shortcut does
-- for those just what exchange does, in local variables. For any other it writes
-- nothing and returns nothing. A test runs random histories with it and without it.

local function shortcut(key, message)
  local seq, confirmed, _, knownEpoch, _, seeded, spentAt, at, atCycle, _, ownSlots, tokens,
    namedCount, _, chargeCount, reading, _, want, wantSlots, pos = read(HEADER, message)
  if namedCount + seeded + reading > 0 or chargeCount > 1 then return end
  local flags = byte(message, pos)
  if flags >= HAS_HOLDS then return end

  -- The key has both fields in full, with no holds, and is as the node left it or later.
  local values = try('HMGET', key, 's', nodeField)
  local state, own = values and values[1], values and values[2]
  if not state or not own or #state ~= STATE_SIZE or #own ~= MAIN_SHARE + COUNT_SIZE - 1 then return end
  local epoch, before, blockedUntil, missing, rate, reserved, slots, nextExpiry,
    u1, u2, u3, u4, u5, u6, itsCycle, leftAt, fullSince, fullUntil = read(STATE, state)
  local _, lastSeq, _, lastSlots, lastSpare, forfeited = read('<dddddd', own)
  if epoch ~= knownEpoch or lastSeq ~= confirmed then return end

  -- No other node's lease has ended.
  slots, reserved = slots - lastSlots, reserved - lastSpare
  if slots + reserved == 0 then nextExpiry = NEVER end
  if nextExpiry <= clock then return end

  -- The subject stays on its clock, and in its hour and its cycle.
  local now = at > before and at or before
  local lags = at > 0 and before - at > MAX_LAG
  local nowMinute, lastMinute = floor(now / MICROS_PER_MINUTE), floor(before / MICROS_PER_MINUTE)
  local hourStart = nowMinute - nowMinute % 60
  if lags or leftAt > before or lastMinute < hourStart or atCycle > itsCycle then return end
  if nowMinute ~= lastMinute then u5 = 0 end

  -- The report is from this hour and this cycle.
  local p1, p2, p3, p4, p5, p6, pendingMinute, pendingCycle = 0, 0, 0, 0, 0, 0, nowMinute, itsCycle
  pos = pos + 1
  if flags == HAS_PENDING then
    p1, p2, p3, p4, p5, p6, pendingMinute, pendingCycle, pos = read(COUNT, message, pos)
    if pendingMinute < hourStart or pendingCycle < itsCycle then return end
    if pendingMinute < nowMinute then p5 = 0 end
    u1, u2, u3, u4, u5, u6 = u1 + p1, u2 + p2, u3 + p3, u4 + p4, u5 + p5, u6 + p6
    if min(u1, u2, u3, u4, u5, u6) < 0 then return end
  end

  -- None of its tokens may have been regained while another node moved the bucket on.
  if tokens > 0 and spentAt < fullUntil then return end
  if tokens ~= forfeited then
    local spent = max(before, min(spentAt, now))
    missing, before = max(0, max(0, missing - (spent - before) / 1e6 * rate) + (tokens - forfeited)), spent
  end
  fullSince, fullUntil = fullSpan(fullSince, fullUntil, missing, rate, before, now)
  missing = missing - (now - before) / 1e6 * rate
  if missing < 0 then missing = 0 end

  local reply, taken, spare = epoch, 0, 0
  if chargeCount == 1 then
    -- The charge has one draw, which is neither held nor raised to a floor.
    if #message - pos + 1 ~= ONE_DRAW_CHARGE then return end
    local cost, _, _, _, concurrent, capacity, newRate, _, _, _, amount, hold, _, _, l1, l2, l3, l4, l5, l6 =
      read('<dddddddddddddddddddd', message, pos)
    local left = min(l1 ~= 0 and l1 - u1 or NEVER, l2 ~= 0 and l2 - u2 or NEVER, l3 ~= 0 and l3 - u3 or NEVER,
      l4 ~= 0 and l4 - u4 or NEVER, l5 ~= 0 and l5 - u5 or NEVER, l6 ~= 0 and l6 - u6 or NEVER)
    local unavailable = missing + (reserved - reserved % 1)
    local whole = capacity > 0 and floor(capacity - unavailable + 1e-6) or NEVER
    local free = concurrent > 0 and concurrent - slots - ownSlots or NEVER
    local fits = amount > 0 and amount <= left and cost > 0 and cost <= whole and blockedUntil <= now and free > 0
    if not fits or hold == 1 then return end

    local spareSlots = 0
    if want >= 0 then
      spare, spareSlots = reserve(want, wantSlots, left - amount, whole - cost, free - 1, concurrent, missing - tokens)
    end
    reply = pack(FOUND, epoch, now, itsCycle, slots, unavailable, rate, blockedUntil, u1, u2, u3, u4, u5, u6) ..
      (spare >= 1 and '-fq' .. pack('<dd', spare, spareSlots) or spare > 0 and '-fs' or '-f-')
    taken = amount + (spare - spare % 1)
    ownSlots = ownSlots + spareSlots + (concurrent > 0 and 1 or 0)
    if capacity > 0 then missing, rate, tokens = missing + cost, newRate, tokens + cost end
  end
  if u4 + taken > MOST then return end

  if ownSlots + spare > 0 and expiry < nextExpiry then nextExpiry = expiry end
  call('HSET', key,
    's', pack(STATE, epoch, now, blockedUntil, missing, rate, reserved + spare, slots + ownSlots, nextExpiry,
      u1 + taken, u2 + taken, u3 + taken, u4 + taken, u5 + taken, u6 + taken, itsCycle, leftAt, fullSince, fullUntil),
    nodeField, pack(OWN, 0, seq, expiry, ownSlots, spare, 0, tokens,
      p1 + taken, p2 + taken, p3 + taken, p4 + taken, p5 + taken, p6 + taken, nowMinute, itsCycle))
  return reply
end

-- The script starts here. It makes one exchange for each key, and prepares the
-- general way only if one of them needs it.
local keys, messages, replies, exchange = KEYS, ARGV, {}, nil
for i = 1, #keys do
  replies[i] = shortcut(keys[i], messages[i + 1])
  if not replies[i] then
    exchange = exchange or general()
    replies[i] = exchange(keys[i], messages[i + 1])
  end
end
return replies
