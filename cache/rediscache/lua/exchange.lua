
-- One node's exchange about one subject. This is the one copy of shared.go in
-- internal/counter. docs/redis-protocol.md numbers the invariants.

local SUBJECT_FIELD, SHARE_LETTER = 's', 'n'

-- Lua cannot pass more than some thousands of arguments to a command.
local MOST_ARGUMENTS = 1000

-- The hash whose exchange is under way, its subject, and the counters that have been
-- read from it, by field.
local key, subject, counters

-- fetch returns the values of the fields, or nil if the key is not a hash.
local function fetch(fields)
  local first = min(#fields, MOST_ARGUMENTS)
  local values = redis.pcall('HMGET', key, unpack(fields, 1, first))
  if not values or values.err then
    if redis.call('TYPE', key).ok ~= 'hash' then return nil end
    values = redis.call('HMGET', key, unpack(fields, 1, first)) -- fails with the true cause
  end
  for i = first + 1, #fields do
    values[i] = redis.call('HGET', key, fields[i])
  end
  return values
end

-- withdraw takes a node's stakes out of the counters, and returns what it held of each.
local function withdraw(share)
  local heldBefore, pos = {}, 1
  while pos <= #share.stakes do
    local field, span, held, reserved, after = read(STAKE, share.stakes, pos)
    local c = counters[field] or {read(COUNTER, redis.call('HGET', key, field) or ZEROS)}
    counters[field] = c
    if c.span == span then
      add(c, 0, -held)
      c.reserved = within(c.reserved - reserved)
      heldBefore[field] = held
    end
    pos = after
  end
  if share.stakes ~= '' then subject.holders = subject.holders - 1 end
  return heldBefore
end

-- reap frees what other nodes hold on leases that have ended (invariant 5), and deletes
-- the shares of those long gone. It reads the whole hash, so it runs only when it is due.
local function reap()
  local all = redis.call('HGETALL', key)
  subject.firstExpiry = clock + lease
  for i = 1, #all, 2 do
    local field = all[i]
    local share = field:sub(1, 1) == SHARE_LETTER and field ~= shareField and readShare(all[i + 1])
    if share and share.expiry > clock then
      if share.stakes ~= '' then subject.firstExpiry = min(subject.firstExpiry, share.expiry) end
    elseif share then
      for counterField, held in pairs(withdraw(share)) do
        local c = counters[counterField]
        if c.rate > 0 then add(c, held, 0) end -- the node may have spent the tokens that it reserved
      end
      if share.expiry + SHARE_LIFE <= clock then
        redis.call('HDEL', key, field)
      elseif share.stakes ~= '' then
        redis.call('HSET', key, field, pack(SHARE, share.seq, share.outcome, share.expiry))
      end
    end
  end
end

-- noteFull is called before a bucket moves on to now.
local function noteFull(c, now)
  local fullAt = c.at + (c.used - c.drained) / c.rate * 1e6
  if now < c.at then -- the clock has gone back
    c.fullFrom = 0
    c.fullTo = 0
  elseif fullAt < now then
    if fullAt > c.fullTo then c.fullFrom = fullAt end
    c.fullTo = now
  end
end

-- undrained returns how many of the tokens that a node reports late have yet to drain.
local function undrained(c, report, tokens)
  if c.rate == 0 then
    c.rate = report.rate
    c.at = max(c.at, report.at)
  elseif report.at > c.at then
    noteFull(c, report.at)
    drainTo(c, report.at)
  end
  local from = max(report.at, c.fullFrom)
  local drained = min(tokens, floor((c.fullTo - from) / 1e6 * c.rate + TOKEN_SLACK))
  if drained <= 0 then return tokens end
  c.fullFrom = from + drained / c.rate * 1e6
  return tokens - drained
end

local function applyReport(c, report, heldBefore, since, inherits)
  if not reach(subject, c, report.span, report.at) then
    if report.span == c.leftSpan then c.leftUsed = within(c.leftUsed + report.spent) end
    return
  end
  local spent = report.spent
  if inherits and report.seen > c.inherited then
    spent = spent + (report.seen - c.inherited)
    c.inherited = report.seen
  end

  -- A floor that came meanwhile may have had these units already (invariant 7).
  if inherits or since < c.raisedAt then
    local assumed = max(0, min(spent - heldBefore, c.assumed))
    c.assumed = c.assumed - assumed
    spent = spent - assumed
  end
  if report.rate > 0 and spent > 0 then spent = undrained(c, report, spent) end
  add(c, spent, report.held)
end

-- applyFloor returns whether the counter was below stored usage.
local function applyFloor(c, stored)
  if not reach(subject, c, stored.span, stored.at) then return false end
  local raised = stored.used - c.used - c.held
  if raised <= 0 then return false end
  add(c, raised, 0)
  c.assumed = c.assumed + raised
  c.raisedAt = clock
  return true
end

-- decide takes the draws or none of them, and then their spares or none of those
-- (invariant 3).
local function decide(x, items)
  local lags = x.now < subject.now and (x.forward == 1 or subject.now - x.now <= TOLERANCE)
  local now = lags and subject.now or x.now
  if x.now == 0 or now >= x.spansEnd then return REPORTED end
  subject.now = now -- invariant 8

  local drawn = {}
  for _, item in ipairs(items) do
    if item.draw then
      drawn[#drawn + 1] = item
      local c = item.counter
      if c.rate > 0 then noteFull(c, now) end
    end
  end
  local admitted, fitted = charge(drawn, now)
  if not admitted then return REPORTED end
  if x.reserves == 0 or not fitted then return GRANTED end

  for _, item in ipairs(drawn) do
    local c, draw = item.counter, item.draw
    if draw.limit - c.used - c.held - draw.spare < draw.margin then return GRANTED end
  end
  for _, item in ipairs(drawn) do
    local draw = item.draw
    if draw.spare > 0 and draw.kind == USE then
      add(item.counter, draw.spare, 0)
    elseif draw.spare > 0 then
      add(item.counter, 0, draw.spare)
    end
  end
  return RESERVED
end

-- stake returns the node's part in an item's counter, packed, or '' if it has none.
local function stake(item, outcome)
  local c, report, draw = item.counter, item.report, item.draw
  local held, advance = 0, 0
  if report and report.span == c.span then held = report.held end
  if draw and outcome >= GRANTED then
    local spare = outcome == RESERVED and draw.spare or 0
    if draw.kind == USE then
      advance = spare
    elseif draw.kind == TOKEN then
      held = held + spare
    else
      held = held + spare + draw.amount
    end
  end
  if held + advance == 0 then return '' end
  local reserved = outcome == RESERVED and held + advance or 0
  c.reserved = c.reserved + reserved
  return pack(STAKE, #item.field, item.field, c.span, held, reserved)
end

-- write stores the subject, the node's share and the counters, and returns the last by field.
local function write(share)
  local writes = {SUBJECT_FIELD, pack(SUBJECT, unpack(subject)), shareField, share}
  local packed = {}
  for field, c in pairs(counters) do
    packed[field] = pack(COUNTER, unpack(c))
    writes[#writes + 1] = field
    writes[#writes + 1] = packed[field]
  end
  for first = 1, #writes, MOST_ARGUMENTS do
    redis.call('HSET', key, unpack(writes, first, min(#writes, first + MOST_ARGUMENTS - 1)))
  end
  return packed
end

local function reply(items, outcome, raised, packed)
  local parts = {pack(REPLY, outcome, subject.epoch, subject.now, raised and 1 or 0)}
  for i, item in ipairs(items) do
    parts[i + 1] = packed[item.field] or ZEROS
  end
  return table.concat(parts)
end

local function exchange(x, items)
  -- 1. Read the fields that the exchange names.
  local fields = {SUBJECT_FIELD, shareField}
  for i, item in ipairs(items) do
    fields[i + 2] = item.field
  end
  local values = fetch(fields)
  if not values then return pack('<d', FOREIGN) end
  subject = {read(SUBJECT, values[1] or ZEROS)}
  local last = readShare(values[2])

  -- 2. Counters that are missing, or older than the node has seen, begin a new epoch.
  local stale = subject.epoch < x.epoch or (subject.epoch == x.epoch and last.seq < x.confirmed)
  local obsolete = stale and subject.epoch > 0
  if stale or subject.epoch == 0 then
    local epoch = max(clock, subject.epoch + 1, x.epoch + 1)
    subject = {read(SUBJECT, ZEROS)}
    subject.epoch = epoch
    last = readShare(nil)
    values = {}
  end

  -- 3. An exchange that was applied before gets the same outcome (invariant 2).
  if x.seq <= last.seq then
    local packed = {}
    for i, field in ipairs(fields) do packed[field] = values[i] end
    return reply(items, last.outcome, false, packed)
  end

  -- 4. Missing counters are not zero (invariant 6). Nothing has been written so far.
  local inherits = x.epoch ~= 0 and x.epoch ~= subject.epoch and last.seq == 0
  if inherits and x.rebuilds == 0 then return pack('<d', LOST) end
  counters = {}
  for i, item in ipairs(items) do
    if item.needsFloor and not item.floor and not values[i + 2] then return pack('<d', UNKNOWN) end
    item.counter = {read(COUNTER, values[i + 2] or ZEROS)}
    counters[item.field] = item.counter
  end
  if obsolete then redis.call('DEL', key) end

  -- 5. Free what this node held, and what dead nodes hold.
  local heldBefore = withdraw(last)
  local tidies = subject.tidyAt <= clock
  if (tidies and values[1]) or (subject.holders > 0 and subject.firstExpiry <= clock) then reap() end
  if tidies then subject.tidyAt = clock + SHARE_LIFE end

  -- 6. Apply the reports and the floors.
  local raised = false
  for i, item in ipairs(items) do
    local c = item.counter
    if item.fills then
      add(c, -c.used, 0)
      c.coolOff = 0
      c.leftUsed = 0
    end
    if item.report then applyReport(c, item.report, heldBefore[item.field] or 0, clock - x.age, inherits) end
    if item.floor and applyFloor(c, item.floor) and values[i + 2] then raised = true end
  end

  -- 7. Decide, and note what the node holds now.
  local outcome = decide(x, items)
  local stakes = {}
  for i, item in ipairs(items) do
    stakes[i] = stake(item, outcome)
  end
  stakes = table.concat(stakes)
  if stakes ~= '' then
    if subject.holders == 0 or clock + lease < subject.firstExpiry then subject.firstExpiry = clock + lease end
    subject.holders = subject.holders + 1
  end

  local packed = write(pack(SHARE, x.seq, outcome, clock + lease) .. stakes)
  if tidies then redis.call('EXPIRE', key, KEY_LIFE) end
  return reply(items, outcome, raised, packed)
end

local replies = {}
for i = 1, #KEYS do
  key = KEYS[i]
  replies[i] = exchange(readExchange(ARGV[i + 1]))
end
return replies
