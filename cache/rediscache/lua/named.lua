
-- The part of the shortcut that concerns named counters, such as those of a meter.
-- For speed, its functions are made only in a call that has such counters.

local named
if hasNamed == 1 then
  named = {}

  -- The arguments of HMGET and of HSET, in the order that exchange.lua has them.
  local fields, writes = {'s', nodeField}, {'s', '', nodeField, ''}

  -- The present moment of the subject whose exchange is under way.
  local minute, cycle

  local function reportSize(message, pos)
    local flags = byte(message, pos)
    return 1 + (flags % 2 == HAS_PENDING and COUNT_SIZE or 0) + (flags >= HAS_HOLDS and COUNT_SIZE or 0)
  end

  -- readRecent returns the count at pos in the present windows, or nothing unless it
  -- is from this hour and this cycle.
  local function readRecent(data, pos)
    local c1, c2, c3, c4, c5, c6, itsMinute, itsCycle = read(COUNT, data, pos)
    if itsCycle ~= cycle or itsMinute > minute or itsMinute < minute - minute % 60 then return end
    return c1, c2, c3, c4, itsMinute == minute and c5 or 0, c6
  end

  -- othersHolds returns what other nodes hold of a counter, and when the first lease on
  -- that may end. It returns nothing if one may have ended already (invariant 6).
  local function othersHolds(value, share, itsMinute)
    local h1, h2, h3, h4, h5, h6, heldUntil = read('<ddddddd', value, COUNTER_SIZE + 1)
    local o1, o2, o3, o4, o5, o6 = 0, 0, 0, 0, 0, 0
    if share and #share > NAMED_SHARE + COUNT_SIZE then o1, o2, o3, o4, o5, o6 = readRecent(share, NAMED_SHARE + COUNT_SIZE) end
    if not o1 then return end
    local others = h4 - o4
    if others <= 0 then return 0, 0, 0, 0, 0, 0, expiry end
    if heldUntil <= clock then return end
    if itsMinute ~= minute then h5 = 0 end
    return max(0, min(h1 - o1, others)), max(0, min(h2 - o2, others)), max(0, min(h3 - o3, others)), others,
      max(0, min(h5 - o5, others)), max(0, min(h6 - o6, others)), min(heldUntil, expiry)
  end

  -- update applies the report at pos to one counter, and then the draw at drawPos if
  -- there is one. It returns the next position, the new values of the counter and of
  -- the node's share, and the counter's part of the reply. It returns nothing if the
  -- general way is needed.
  local function update(value, share, seq, place, message, pos, drawPos)
    -- The counter is there in full, and was last written in this hour and this cycle.
    if not value or #value < COUNTER_SIZE then return end
    local u1, u2, u3, u4, hour, u5, u6, itsMinute, itsCycle = read('<ddddddddd', value)
    if hour * 60 ~= minute - minute % 60 or itsCycle ~= cycle then return end
    if itsMinute ~= minute then u5 = 0 end

    -- What the node has spent.
    local flags = byte(message, pos)
    local p1, p2, p3, p4, p5, p6 = 0, 0, 0, 0, 0, 0
    pos = pos + 1
    if flags % 2 == HAS_PENDING then
      p1, p2, p3, p4, p5, p6 = readRecent(message, pos)
      if not p1 then return end
      u1, u2, u3, u4, u5, u6 = u1 + p1, u2 + p2, u3 + p3, u4 + p4, u5 + p5, u6 + p6
      if min(u1, u2, u3, u4, u5, u6) < 0 then return end
      pos = pos + COUNT_SIZE
    end

    -- What the node holds now takes the place of what it held.
    local h1, h2, h3, h4, h5, h6, heldUntil = 0, 0, 0, 0, 0, 0, expiry
    if #value > COUNTER_SIZE then h1, h2, h3, h4, h5, h6, heldUntil = othersHolds(value, share, itsMinute) end
    local o1, o2, o3, o4, o5, o6 = 0, 0, 0, 0, 0, 0
    if flags >= HAS_HOLDS then
      o1, o2, o3, o4, o5, o6 = readRecent(message, pos)
      pos = pos + COUNT_SIZE
    end
    if not h1 or not o1 then return end
    h1, h2, h3, h4, h5, h6 = h1 + o1, h2 + o2, h3 + o3, h4 + o4, h5 + o5, h6 + o6

    -- The draw is on this counter, and fits beside all that is held.
    local found, taken, holding = '', 0, 0
    if drawPos then
      local itsPlace, amount, hold, _, _, l1, l2, l3, l4, l5, l6 = read('<ddddddddddd', message, drawPos)
      local left = min(l1 ~= 0 and l1 - u1 - h1 or NEVER, l2 ~= 0 and l2 - u2 - h2 or NEVER, l3 ~= 0 and l3 - u3 - h3 or NEVER,
        l4 ~= 0 and l4 - u4 - h4 or NEVER, l5 ~= 0 and l5 - u5 - h5 or NEVER, l6 ~= 0 and l6 - u6 - h6 or NEVER)
      if itsPlace ~= place or amount > left or left < 1 then return end
      if hold == 1 then holding = amount else taken = amount end
      found = pack('<dddddd', u1, u2, u3, u4, u5, u6) .. (h4 == 0 and '-' or 'h' .. pack('<dddddd', h1, h2, h3, h4, h5, h6))
    end
    if u4 + taken > MOST then return end

    -- Without holds, the layouts end early, and pack ignores the values that follow.
    value = pack(h4 + holding == 0 and '<ddddddddd' or '<dddddddddddddddd',
      u1 + taken, u2 + taken, u3 + taken, u4 + taken, hour, u5 + taken, u6 + taken, minute, cycle,
      h1 + holding, h2 + holding, h3 + holding, h4 + holding, h5 + holding, h6 + holding, heldUntil)
    share = pack(o4 + holding == 0 and '<ddddddddd' or '<ddddddddddddddddd',
      seq, p1 + taken, p2 + taken, p3 + taken, p4 + taken, p5 + taken, p6 + taken, minute, cycle,
      o1 + holding, o2 + holding, o3 + holding, o4 + holding, o5 + holding, o6 + holding, minute, cycle)
    return pos, value, share, found
  end

  -- readNames reads the names of count counters at pos. It returns the position of the
  -- report on the main quota, and the size of the reports that follow that one.
  function named.readNames(count, message, pos)
    for i = 3, 2 * count + 1, 2 do
      local length, start = read('<d', message, pos)
      fields[i], pos = message:sub(start, start + length - 1), start + length
      fields[i + 1] = 't' .. node .. fields[i]
    end
    local first, size = pos + reportSize(message, pos), 0
    for _ = 1, count do size = size + reportSize(message, first + size) end
    return pos, size
  end

  -- fetch returns the values of the state, the counters, and the node's shares of them.
  function named.fetch(key, count) return try('HMGET', key, unpack(fields, 1, 2 * count + 2)) end

  -- apply updates each counter that was fetched. It returns their part of the reply, or
  -- nothing if the general way is needed.
  function named.apply(values, count, seq, nowMinute, nowCycle, message, pos, drawPos)
    minute, cycle = nowMinute, nowCycle
    local allFound = ''
    for place = 2, count + 1 do
      local value, share, found
      pos, value, share, found = update(values[2 * place - 1], values[2 * place], seq, place, message, pos, drawPos)
      if not pos then return end
      writes[4 * place - 3], writes[4 * place - 2] = fields[2 * place - 1], value
      writes[4 * place - 1], writes[4 * place] = fields[2 * place], share
      allFound = allFound .. found
      drawPos = drawPos and drawPos + DRAW_SIZE
    end
    return allFound
  end

  -- write stores the state and the node's own field, with what apply has made.
  function named.write(key, count, state, own)
    writes[2], writes[4] = state, own
    call('HSET', key, unpack(writes, 1, 4 * count + 4))
  end
end
