
-- The work that few exchanges need: other scopes' buckets, leases that have ended,
-- counters that were lost, and clocks that disagree.
--
-- Lua makes every function anew in each call of the script. For speed, these are
-- made only when rare() is called.

local function rare()
  local work = {}

  -- fieldsOf returns the whole hash, by field.
  local function fieldsOf(key)
    local list, fields = call('HGETALL', key), {}
    for i = 1, #list, 2 do fields[list[i]] = list[i + 1] end
    return fields
  end

  -- Buckets of named scopes, in the fields that start with "b".

  function work.readBucket(value)
    local bucket = {missing = 0, rate = 0, blockedUntil = 0, at = 0, reserved = 0, tokens = 0}
    if value then bucket.missing, bucket.rate, bucket.blockedUntil, bucket.at = read('<dddd', value) end
    return bucket
  end

  function work.packBucket(bucket) return pack('<dddd', bucket.missing, bucket.rate, bucket.blockedUntil, bucket.at) end

  -- codecOf returns how to read and pack a field that all nodes share. It returns
  -- nothing for other fields.
  local function codecOf(field)
    local kind = field:sub(1, 1)
    if kind == 's' then return readState, packState end
    if kind == 'q' or kind == 'c' then return readCounter, packCounter end
    if kind == 'b' then return work.readBucket, work.packBucket end
  end

  -- Leases (invariant 6).

  -- reap frees the slots and reservations of other nodes whose leases have ended,
  -- and deletes the fields of those long gone. It sets the state's sums to what the
  -- rest have. Reserved tokens may have been spent, so they count as taken until
  -- their node says otherwise.
  function work.reap(key, state)
    local fields = fieldsOf(key)
    state.slots, state.reserved, state.nextExpiry = 0, 0, NEVER
    local present = {[node] = true}
    for field, value in pairs(fields) do
      if field:sub(1, 1) == 'h' and field:sub(2) ~= node then
        local session, seq, itsExpiry, slots, spare, forfeited, rest = read('<dddddd', value)
        present[field:sub(2)] = itsExpiry + shareLife > clock
        if slots + spare > 0 and itsExpiry > clock then
          state.slots = state.slots + slots
          state.reserved = state.reserved + spare
          state.nextExpiry = min(state.nextExpiry, itsExpiry)
        elseif slots + spare > 0 and present[field:sub(2)] then
          state.missing = state.missing + floor(spare)
          call('HSET', key, field, pack('<dddddd', session, seq, itsExpiry, 0, 0, forfeited + floor(spare)) .. value:sub(rest))
        end
      end
    end
    for field in pairs(fields) do
      if field:find('^[ht]') and not present[field:sub(2, #node + 1)] then call('HDEL', key, field) end
    end
  end

  -- recount sets what is held of a counter to what other nodes hold on leases that
  -- have not ended, and strikes out the holds of the rest.
  function work.recount(key, field, counter)
    local fields = fieldsOf(key)
    local held, heldUntil = {0, 0, 0, 0, 0, 0, minute, cycle}, NEVER
    for nodeField, nodeValue in pairs(fields) do
      if nodeField:sub(1, 1) == 'h' and nodeField:sub(2) ~= node then
        local shareField, pos = 't' .. nodeField:sub(2) .. field, NAMED_SHARE + COUNT_SIZE
        if field == 's' then shareField, pos = nodeField, MAIN_SHARE + COUNT_SIZE end
        local share = fields[shareField]
        local _, _, itsExpiry = read('<ddd', nodeValue)
        if share and #share > pos and itsExpiry > clock then
          local own = readCount(share, pos)
          for w = 1, 6 do held[w] = held[w] + own[w] end
          heldUntil = min(heldUntil, itsExpiry)
        elseif share and #share > pos then
          call('HSET', key, shareField, share:sub(1, pos - 1))
        end
      end
    end
    counter.held, counter.heldUntil = held, heldUntil
  end

  -- Lost counters (invariant 7).

  -- rebuild merges one node's claims into a counter that was lost. The lost part is
  -- the higher of two estimates, neither of which counts anything twice: stored
  -- usage, and the latest figure that any node saw plus what all nodes have spent
  -- since they last reported. A field that starts with "r" keeps the three figures.
  function work.rebuild(key, field, used, itsStored, itsSeen, itsPending)
    local claimsField = 'r' .. field:sub(2)
    local value = call('HGET', key, claimsField)
    local figures = {}
    for i = 1, 3 do
      local count = {0, 0, 0, 0, 0, 0, minute, cycle}
      if value then
        count[1], count[2], count[3], count[4], count[7] = read('<ddddd', value, 40 * i - 39)
        count[7] = count[7] * 60
        if #value > 120 then count[5], count[6], count[7], count[8] = read('<dddd', value, 89 + 32 * i) end
      end
      figures[i] = move(count, minute, cycle)
    end

    local stored, seen, pending = figures[1], figures[2], figures[3]
    for w = 1, 6 do
      local sinceLoss = used[w] - max(stored[w], seen[w] + pending[w])
      stored[w] = max(stored[w], itsStored[w] - sinceLoss)
      seen[w] = max(seen[w], itsSeen[w])
      pending[w] = pending[w] + itsPending[w]
      used[w] = min(max(0, sinceLoss + max(stored[w], seen[w] + pending[w])), MOST)
    end

    local first, rest = '', ''
    for _, count in ipairs(figures) do
      first = first .. pack('<ddddd', count[1], count[2], count[3], count[4], floor(minute / 60))
      rest = rest .. pack('<dddd', count[5], count[6], minute, cycle)
    end
    call('HSET', key, claimsField, first .. rest)
  end

  -- Clocks that disagree (invariant 8). The copy of a field as the subject left it
  -- has "l" before its name.

  -- sharedWindows returns a count that is 1 in the windows that hold both the
  -- moment of count and the given one.
  local function sharedWindows(count, toMinute, toCycle) return move({1, 1, 1, 1, 1, 1, count[7], count[8]}, toMinute, toCycle) end

  -- switchCount is cache.Count.switched. left is nil if the subject has left no clock.
  local function switchCount(count, left, toMinute, toCycle)
    local same = sharedWindows(count, toMinute, toCycle)
    local sameAsLeft = left and sharedWindows(left, toMinute, toCycle) or NOTHING
    for w = 1, 6 do
      local goingBack = toMinute < count[7]
      if w == 6 then goingBack = toCycle < count[8] end
      if same[w] == 0 and sameAsLeft[w] == 1 then
        count[w] = left[w]
      elseif same[w] == 0 and not goingBack then
        count[w] = 0
      end
    end
    count[7], count[8] = toMinute, toCycle
  end

  -- switchBucket is cache.Tokens.switched.
  local function switchBucket(bucket, left, from, leftAt, to)
    refill(bucket, from)
    if leftAt ~= 0 and math.abs(to - leftAt) < math.abs(to - from) then
      refill(left, leftAt)
      bucket.missing, bucket.rate, bucket.blockedUntil = left.missing, left.rate, left.blockedUntil
      from = leftAt
    end
    bucket.at = from
    refill(bucket, to)
    if to < from then bucket.blockedUntil = bucket.blockedUntil - (from - to) end
    bucket.at = to
  end

  -- switch changes counters and buckets, given by field, to what they are on a clock
  -- that shows the time to. It writes nothing.
  function work.switch(key, parts, to, toCycle)
    local state = parts.s
    local from, leftAt = state.at, state.leftAt
    local fromMinute, fromCycle = state.used[7], state.used[8]
    local toMinute = floor(to / MICROS_PER_MINUTE)
    local leftMoment = leftAt ~= 0 and readState(call('HGET', key, 'ls')).used
    for field, part in pairs(parts) do
      local left = codecOf(field)(call('HGET', key, 'l' .. field))
      if part.used then
        local leftUsed = leftMoment and move(left.used, leftMoment[7], leftMoment[8])
        switchCount(move(part.used, fromMinute, fromCycle), leftUsed, toMinute, toCycle)
        if part.held ~= NOTHING then move(part.held, toMinute, toCycle) end
      end
      if part.missing then switchBucket(part, left, from, leftAt, to) end
    end
    state.leftAt, state.fullSince, state.fullUntil = from, 0, 0
  end

  -- leave keeps a copy of the subject, and then either switches it to another clock
  -- or begins a cycle.
  function work.leave(key, to, toCycle, switching)
    local fields, parts = fieldsOf(key), {}
    for field, value in pairs(fields) do
      local readPart = codecOf(field)
      if readPart then parts[field] = readPart(value) end
    end
    local state = parts.s
    if switching then
      work.switch(key, parts, to, toCycle)
    else
      state.leftAt = state.at
      move(state.used, state.used[7], toCycle)
      if state.held ~= NOTHING then move(state.held, state.used[7], toCycle) end
    end
    for field, part in pairs(parts) do
      local _, packPart = codecOf(field)
      call('HSET', key, field, packPart(part), 'l' .. field, fields[field])
    end
  end

  -- fill fills a bucket and ends its cool-off, also on a clock that was left.
  function work.fill(key, field, bucket)
    bucket.missing, bucket.blockedUntil = 0, 0
    local value = call('HGET', key, 'l' .. field)
    if value then
      local readPart, packPart = codecOf(field)
      local left = readPart(value)
      left.missing, left.blockedUntil = 0, 0
      call('HSET', key, 'l' .. field, packPart(left))
    end
  end

  return work
end
