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
