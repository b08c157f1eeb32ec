
-- Decides on charges. This repeats the arithmetic of package cache, and cachetest
-- holds both to the same timelines. The shortcut repeats it for the usual exchange.

-- wholeTokens gives a bucket the shape that a charge asks for, and returns how
-- many tokens can be taken from it. The slack absorbs rounding.
local function wholeTokens(bucket, capacity, rate)
  if capacity == 0 then return NEVER end
  if bucket.missing > capacity then bucket.missing = capacity end
  bucket.rate = rate
  local reserved = bucket.reserved
  local tokens = capacity - (bucket.missing + (reserved - reserved % 1)) + 1e-6
  return tokens > 0 and tokens - tokens % 1 or 0
end

-- draws has four entries for each draw of the charge under way: its counter, its
-- amount, whether that is held, and the count that its floor raises the counter to.
local draws = {0, 0, 0, 0}

-- decide reads one charge at pos and takes what it costs, unless it refuses it. It
-- returns the verdict and the next position. Then it returns what the charge leaves
-- of the main quota, the tokens and the slots, and the cap on slots.
--
--   f  fits               o  admitted, though it does not fit
--   r  refused            c  refused only for what other nodes have reserved
local function decide(state, counters, buckets, message, pos)
  local cost, seesHolds, drawCount, otherScope, concurrent, capacity, rate, block, observed
  cost, seesHolds, drawCount, otherScope, concurrent, capacity, rate, block, observed, pos = read('<ddddddddd', message, pos)
  local now, reserved = state.at, state.reserved

  -- refused is set by a lack that is enforced, and final by one that no reservation
  -- explains.
  local exceeded, refused, final = false, false, false

  -- The subject's own bucket and slots.
  local whole = wholeTokens(state, capacity, rate)
  local blocked = capacity > 0 and state.blockedUntil > now
  local free = concurrent > 0 and concurrent - state.slots - state.ownSlots or NEVER
  if blocked or cost > whole or free <= 0 then
    exceeded, refused = true, observed == 0
    final = refused and (blocked or cost > whole + reserved or free + state.slots <= 0)
  end

  -- The bucket of one other scope. Its slots are a draw.
  local other, otherWhole, otherBlock, otherCoolsOff
  if otherScope > 0 then
    local otherCapacity, otherRate, otherObserved
    otherCapacity, otherRate, otherBlock, otherObserved, pos = read('<dddd', message, pos)
    other = buckets[otherScope]
    otherWhole = wholeTokens(other, otherCapacity, otherRate)
    local otherBlocked = other.blockedUntil > now
    if otherBlocked or cost > otherWhole then
      exceeded = true
      if otherObserved == 0 then refused, final, otherCoolsOff = true, true, not otherBlocked end
    end
  end

  -- The draws.
  local mainLeft = 0
  for d = 1, 4 * drawCount, 4 do
    local index, amount, hold, drawObserved, hasFloor, l1, l2, l3, l4, l5, l6
    index, amount, hold, drawObserved, hasFloor, l1, l2, l3, l4, l5, l6, pos = read('<ddddddddddd', message, pos)
    local counter = counters[index]
    local used, raised = counter.used, false
    if hasFloor == 1 then
      raised, pos = readCount(message, pos), pos + COUNT_SIZE
      for w = 1, 6 do raised[w] = max(used[w], raised[w] - counter.taken) end
      used = raised
    end
    local held, more = NOTHING, counter.taken
    if seesHolds == 1 then held, more = counter.held, more + counter.holding end
    local left = min(
      l1 ~= 0 and l1 - used[1] - held[1] - more or NEVER, l2 ~= 0 and l2 - used[2] - held[2] - more or NEVER,
      l3 ~= 0 and l3 - used[3] - held[3] - more or NEVER, l4 ~= 0 and l4 - used[4] - held[4] - more or NEVER,
      l5 ~= 0 and l5 - used[5] - held[5] - more or NEVER, l6 ~= 0 and l6 - used[6] - held[6] - more or NEVER)
    local needed = amount > 0 and amount or 1
    if needed > left then
      exceeded = true
      if drawObserved == 0 then
        refused = true
        final = final or counter ~= state or needed > left + reserved
      end
    end
    if counter == state then mainLeft = left - amount end
    draws[d], draws[d + 1], draws[d + 2], draws[d + 3] = counter, amount, hold, raised
  end

  if refused then
    if not final and reserved > 0 then return 'c', pos end
    if observed == 0 and not blocked and cost > whole and block > 0 then state.blockedUntil = now + block end
    if otherCoolsOff and otherBlock > 0 then other.blockedUntil = now + otherBlock end
    return 'r', pos
  end

  for d = 1, 4 * drawCount, 4 do
    local counter, amount, hold, raised = draws[d], draws[d + 1], draws[d + 2], draws[d + 3]
    if raised then counter.used = raised end
    if hold == 1 then counter.holding = counter.holding + amount else counter.taken = counter.taken + amount end
  end

  -- An observed request takes nothing from a bucket that has too little.
  if capacity > 0 and cost <= whole then state.missing, state.tokens = state.missing + cost, state.tokens + cost end
  if other and cost <= otherWhole then other.missing, other.tokens = other.missing + cost, other.tokens + cost end
  if concurrent > 0 then state.ownSlots = state.ownSlots + 1 end
  return exceeded and 'o' or 'f', pos, mainLeft, whole - cost, free - 1, concurrent
end
