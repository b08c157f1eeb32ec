
-- The exchange in its general form. wire.go writes the messages and reads the replies.

-- Lua cannot pass more than some thousands of arguments to a command.
local MOST_ARGUMENTS = 1000

local sharePrefix = 't' .. node

-- fetch returns the values of count fields, or nil if the key is not a hash.
local function fetch(key, fields, count)
  local first = count < MOST_ARGUMENTS and count or MOST_ARGUMENTS
  local values = try('HMGET', key, unpack(fields, 1, first))
  if not values or values.err then
    if call('TYPE', key).ok ~= 'hash' then return nil end
    values = call('HMGET', key, unpack(fields, 1, first)) -- fails with the true cause
  end
  for i = first + 1, count do values[i] = call('HGET', key, fields[i]) end
  return values
end

-- switches is cache.Timeline.Switches.
local function switches(state, at, mayGoBack)
  if at < state.at then return mayGoBack and state.at - at > MAX_LAG end
  return state.leftAt > state.at and math.abs(at - state.leftAt) < at - state.at
end

-- readSpent reads a count of what a node has spent. What it spent at a moment yet
-- to come, on a clock that the subject has left, counts in the present windows.
local function readSpent(message, pos)
  local count = {read(COUNT, message, pos)}
  if count[7] > minute then count[7] = minute end
  if count[8] > cycle then count[8] = cycle end
  return move(count, minute, cycle), pos + COUNT_SIZE
end

-- What the exchange under way knows about its node.
local seeded, claiming

-- applyReport brings a counter to the present, and applies the node's report on it,
-- which is at pos in the message. It returns the next position. If the node never got
-- the reply to the exchange that wrote its share, that is undone (invariant 2).
local function applyReport(key, field, counter, share, sharePos, unconfirmed, message, pos)
  local used, held = move(counter.used, minute, cycle), counter.held
  local flags = byte(message, pos)
  pos = pos + 1

  local pending, undone = NOTHING, NOTHING
  if flags % 2 == HAS_PENDING then pending, pos = readSpent(message, pos) end
  if unconfirmed then undone = readCount(share, sharePos) end
  counter.reported, counter.own = pending, NOTHING

  local stored, seen
  if seeded then
    stored, pos = readSpent(message, pos)
    seen, pos = readSpent(message, pos)
  end
  if claiming and field:sub(1, 1) ~= 'c' then
    rare().rebuild(key, field, used, stored, seen, pending)
  elseif pending ~= undone then
    for w = 1, 6 do
      local sum = used[w] + (pending[w] - undone[w])
      used[w] = sum < 0 and 0 or sum > MOST and MOST or sum
    end
  end

  -- What the node holds now takes the place of what it held.
  if held ~= NOTHING then
    move(held, minute, cycle)
    local hadHolds = share and #share > sharePos + COUNT_SIZE
    local before = hadHolds and readCount(share, sharePos + COUNT_SIZE) or NOTHING
    local others = held[4] - before[4]
    if others <= 0 then
      counter.held = NOTHING
    elseif counter.heldUntil <= clock then
      rare().recount(key, field, counter)
    else
      for w = 1, 6 do held[w] = max(0, min(held[w] - before[w], others)) end
    end
    held = counter.held
  end
  if held == NOTHING or expiry < counter.heldUntil then counter.heldUntil = expiry end
  if flags >= HAS_HOLDS then
    local own = readCount(message, pos)
    counter.own, pos = own, pos + COUNT_SIZE
    counter.held = {held[1] + own[1], held[2] + own[2], held[3] + own[3], held[4] + own[4], held[5] + own[5], held[6] + own[6], minute, cycle}
  end
  return pos
end

-- stillMissing returns how many of the tokens that a node took at spentAt the subject's
-- bucket still lacks. If other nodes have moved the bucket on since, it has regained
-- them for as long as it seemed to be full. That time is used up.
local function stillMissing(state, tokens, spentAt)
  local from = max(spentAt, state.fullSince)
  if tokens <= 0 or spentAt == 0 or from >= state.fullUntil or state.rate == 0 then return tokens end
  local regained = min(tokens, (state.fullUntil - from) / 1e6 * state.rate)
  state.fullSince = from + regained / state.rate * 1e6
  return tokens - regained
end

-- applyTokens applies the tokens that a node reports as taken at spentAt, less those
-- that are undone, and brings the bucket to the present.
local function applyTokens(bucket, tokens, undone, spentAt, now)
  if tokens ~= undone then
    refill(bucket, min(spentAt, now))
    bucket.missing = max(0, bucket.missing + (tokens - undone))
  end
  bucket.tokens = tokens
  if bucket.fullSince then
    bucket.fullSince, bucket.fullUntil = fullSpan(bucket.fullSince, bucket.fullUntil, bucket.missing, bucket.rate, bucket.at, now)
  end
  refill(bucket, now)
end

-- describeHolds returns a letter that says whether anything is held of a counter, and
-- then what is.
local function describeHolds(counter)
  local h = counter.held
  if h[4] == 0 then return '-' end
  return 'h' .. pack('<dddddd', h[1], h[2], h[3], h[4], h[5], h[6])
end

-- describe returns the part of a reply from which the node sets its view.
local function describe(state, counters, counterCount, buckets)
  local u, reserved, rest = state.used, state.reserved, describeHolds(state)
  for i = 2, counterCount do
    local n = counters[i].used
    rest = rest .. pack('<dddddd', n[1], n[2], n[3], n[4], n[5], n[6]) .. describeHolds(counters[i])
  end
  for i = 1, #buckets do
    rest = rest .. pack('<ddd', buckets[i].missing, buckets[i].rate, buckets[i].blockedUntil)
  end
  return pack(FOUND, state.epoch, state.at, u[8], state.slots,
    state.missing + (reserved - reserved % 1), state.rate, state.blockedUntil, u[1], u[2], u[3], u[4], u[5], u[6]), rest
end

-- For speed, all exchanges of a call share these tables. In fields and writes, each
-- shared field is followed by this node's share of it: first the state, then the
-- named counters, then the buckets.
local fields, writes = {'s', nodeField}, {'s', '', nodeField, ''}
local state = newState()
local counters, NO_BUCKETS = {state}, {}

local function exchange(key, message)
  local seq, confirmed, confirmedIsRecent, knownEpoch, age, isSeeded,
    spentAt, at, atCycle, mayGoBack, ownSlots, tokens,
    namedCount, bucketCount, chargeCount, reading, fillScope, want, wantSlots, pos = read(HEADER, message)

  -- 1. Read the fields that the message names.
  local fieldCount = 2 * (1 + namedCount + bucketCount)
  for i = 3, fieldCount, 2 do
    local length, start = read('<d', message, pos)
    fields[i], pos = message:sub(start, start + length - 1), start + length
    fields[i + 1] = sharePrefix .. fields[i]
  end
  local values = fetch(key, fields, fieldCount)
  if not values then return FOREIGN end
  readState(values[1], state)
  local _, lastSeq, lastSlots, lastSpare, forfeited, lastTokens = 0, 0, 0, 0, 0, 0
  if values[2] then _, lastSeq, _, lastSlots, lastSpare, forfeited, lastTokens = read('<ddddddd', values[2]) end
  if seq <= lastSeq then return REPEATED end -- invariant 3

  -- 2. A state that is missing, or older than the node has seen, starts a new epoch.
  -- A node that spent before the present epoch began adds its claims (invariant 7).
  local epoch, joined = state.epoch, lastSeq >= confirmed
  local stale = epoch == 0 or epoch < knownEpoch or (epoch == knownEpoch and not joined and confirmedIsRecent == 1)
  local spentBefore = (knownEpoch > 0 and epoch ~= knownEpoch) or (age > 0 and epoch > clock - age)
  seeded, claiming = isSeeded == 1, stale or (spentBefore and not joined)
  if claiming and not seeded then return LOST end
  if stale then
    if epoch > 0 then call('DEL', key) end
    readState(nil, state)
    values, joined = {}, false
    lastSeq, lastSlots, lastSpare, forfeited = 0, 0, 0, 0
    state.epoch = max(clock, epoch + 1, knownEpoch + 1)
  end

  -- 3. Move the subject to the time of the exchange (invariant 8).
  local firstMinute, firstCycle = state.used[7], state.used[8]
  if atCycle < 0 then atCycle = firstCycle end
  if at > 0 and state.at > 0 then
    local switching = switches(state, at, mayGoBack == 1)
    if switching or atCycle > firstCycle then
      rare().leave(key, at, atCycle, switching)
      return exchange(key, message)
    end
  end
  local now = at > state.at and at or state.at
  minute, cycle = floor(now / MICROS_PER_MINUTE), atCycle > firstCycle and atCycle or firstCycle

  -- 4. Take the node's slots and reservation out of the sums, and free those of
  -- nodes that have died (invariant 6).
  state.slots, state.reserved, state.ownSlots = state.slots - lastSlots, state.reserved - lastSpare, ownSlots
  if state.slots + state.reserved == 0 then state.nextExpiry = NEVER end
  local newcomer = values[1] and not values[2]
  if state.nextExpiry <= clock or newcomer then rare().reap(key, state) end

  -- 5. Apply the node's report.
  local counterCount, buckets, unconfirmed = 1 + namedCount, NO_BUCKETS, lastSeq > confirmed
  applyTokens(state, stillMissing(state, tokens, spentAt), unconfirmed and forfeited + lastTokens or forfeited, spentAt, now)
  pos = applyReport(key, 's', state, values[2], MAIN_SHARE, unconfirmed, message, pos)
  for i = 2, counterCount do
    local share = values[2 * i]
    counters[i] = readCounter(values[2 * i - 1], counters[i])
    pos = applyReport(key, fields[2 * i - 1], counters[i], share, NAMED_SHARE,
      unconfirmed and share and read('<d', share) > confirmed, message, pos)
  end
  local scopeWork, firstBucket = nil, 2 * namedCount + 1
  if bucketCount > 0 then scopeWork, buckets = rare(), {} end
  for i = 1, bucketCount do
    local shareSeq, shareTokens, itsTokens = 0, 0, 0
    local share = values[firstBucket + 2 * i + 1]
    if share then shareSeq, shareTokens = read('<dd', share) end
    itsTokens, pos = read('<d', message, pos)
    buckets[i] = scopeWork.readBucket(values[firstBucket + 2 * i])
    applyTokens(buckets[i], itsTokens, shareSeq > confirmed and shareTokens or 0, spentAt, now)
  end
  if fillScope >= 0 then
    rare().fill(key, fillScope == 0 and 's' or fields[firstBucket + 2 * fillScope], buckets[fillScope] or state)
  end

  -- 6. Decide on the charges, in order (invariant 1), and make a reservation.
  local reply, spare, spareSlots, recall = state.epoch, 0, 0, false
  if chargeCount > 0 then
    local found, rest = describe(state, counters, counterCount, buckets)
    local verdicts, verdict, left, whole, free, concurrent
    for _ = 1, chargeCount do
      verdict, pos, left, whole, free, concurrent = decide(state, counters, buckets, message, pos)
      verdicts, recall = verdicts and verdicts .. verdict or verdict, recall or verdict == 'c'
    end
    if want >= 0 and verdict == 'f' and not recall then
      spare, spareSlots = reserve(want, wantSlots, left, whole, free, concurrent, state.missing - state.tokens)
    end
    local reservation = spare >= 1 and 'q' .. pack('<dd', spare, spareSlots) or spare > 0 and 's' or '-'
    reply = found .. rest .. verdicts .. reservation
  end

  -- A reservation is charged to the quota at once. Its tokens are set aside until
  -- they are reported, or they would grow back while they are still unspent.
  local othersSlots, othersReserved = state.slots, state.reserved
  ownSlots = state.ownSlots + spareSlots
  state.taken, state.reserved, state.slots = state.taken + (spare - spare % 1), othersReserved + spare, othersSlots + ownSlots
  if ownSlots + spare > 0 and expiry < state.nextExpiry then state.nextExpiry = expiry end

  -- 7. Write.
  writes[2] = packState(state)
  writes[4] = withOwnHolds(pack(OWN, 0, seq, expiry, ownSlots, spare, 0, state.tokens, shareOf(state)), state)
  local last = 4
  for i = 2, counterCount do
    local counter = counters[i]
    writes[last + 1], writes[last + 2] = fields[2 * i - 1], packCounter(counter)
    writes[last + 3], writes[last + 4] = fields[2 * i], withOwnHolds(pack('<ddddddddd', seq, shareOf(counter)), counter)
    last = last + 4
  end
  for i = 1, bucketCount do
    writes[last + 1], writes[last + 2] = fields[firstBucket + 2 * i], scopeWork.packBucket(buckets[i])
    writes[last + 3], writes[last + 4] = fields[firstBucket + 2 * i + 1], pack('<dd', seq, buckets[i].tokens)
    last = last + 4
  end
  for i = 1, last, MOST_ARGUMENTS do
    call('HSET', key, unpack(writes, i, i + MOST_ARGUMENTS > last and last or i + MOST_ARGUMENTS - 1))
  end
  if not joined or minute - minute % 60 ~= firstMinute - firstMinute % 60 then call('EXPIRE', key, keyLife) end
  if recall then try('PUBLISH', ARGV[1]:sub(53), key) end -- an ACL may forbid it

  -- 8. Answer reads. One from another clock sees what a charge would, and so that
  -- it changes nothing, this comes after the write.
  if reading == 1 then
    local readAt, readCycle = read('<dd', message, pos)
    if readAt > 0 and switches(state, readAt, true) then
      local parts = {}
      for i = 1, counterCount do parts[fields[2 * i - 1]] = counters[i] end
      for i = 1, bucketCount do parts[fields[firstBucket + 2 * i]] = buckets[i] end
      rare().switch(key, parts, readAt, readCycle < 0 and cycle or readCycle)
    end
    state.slots = othersSlots
    local found, rest = describe(state, counters, counterCount, buckets)
    reply = found .. rest .. '-'
  end
  return reply
end

for i = 1, #keys do
  replies[i] = replies[i] or exchange(keys[i], messages[i + 1])
end
return replies
