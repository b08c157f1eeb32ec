
-- What is kept in Redis, and how it is read and written. docs/redis-protocol.md
-- lists the fields of a subject's hash, and the invariants named in comments.
--
-- Every value is a run of doubles. Where the first release knows a value, its part
-- comes first, and the rest is absent once that release has written it (invariant 9).

-- A count is cache.Count: a number for each window, and then the moment at which
-- those windows are open.
--
--   1 hour   2 day   3 month   4 lifetime   5 minute   6 cycle
--   7 the moment's minute      8 the moment's cycle
local NOTHING = {0, 0, 0, 0, 0, 0} -- is never changed

-- The present moment of the subject whose exchange is under way.
local minute, cycle

-- monthOf numbers the calendar months. It counts years from March, which puts
-- leap days last.
local function monthOf(day)
  local era, rest = floor((day + 719468) / 146097), (day + 719468) % 146097
  local year = floor((rest - floor(rest / 1460) + floor(rest / 36524) - floor(rest / 146096)) / 365)
  rest = rest - (365 * year + floor(year / 4) - floor(year / 100))
  return (era * 400 + year) * 12 + floor((5 * rest + 2) / 153)
end

-- move is cache.Count.MoveTo: it empties the windows that the moments do not share.
local function move(count, toMinute, toCycle)
  local fromMinute = count[7]
  if fromMinute ~= toMinute then
    count[5], count[7] = 0, toMinute
    if floor(fromMinute / 60) ~= floor(toMinute / 60) then
      count[1] = 0
      local fromDay, toDay = floor(fromMinute / 1440), floor(toMinute / 1440)
      if fromDay ~= toDay then
        count[2] = 0
        if monthOf(fromDay) ~= monthOf(toDay) then count[3] = 0 end
      end
    end
  end
  if count[8] ~= toCycle then count[6], count[8] = 0, toCycle end
  return count
end

-- A counter is a table of:
--
--   used, held  counts, over all nodes
--   heldUntil   when the first lease on what is held may end
--   reported    what this node's report has added to used
--   own         this node's part of held
--   taken       what this exchange's charges add to used, in every window
--   holding     what they add to held
--
-- A bucket is cache.Tokens at a time, with two more entries:
--
--   reserved    tokens that other nodes have reserved
--   tokens      what this exchange has taken
--
-- The state is the main counter and the subject's own bucket in one table, with
-- what concerns the whole subject. Its time is the subject's.
--
-- Making a table costs as much as a command does. So the functions that read a
-- field can be given a table to fill, and a call's exchanges use the same ones.

local function newCounter()
  return {used = {0, 0, 0, 0, 0, 0, 0, 0}, held = NOTHING, heldUntil = 0, reported = NOTHING, own = NOTHING, taken = 0, holding = 0}
end

local function newState()
  return {
    used = {0, 0, 0, 0, 0, 0, 0, 0}, held = NOTHING, heldUntil = 0, reported = NOTHING, own = NOTHING, taken = 0, holding = 0,
    at = 0, missing = 0, rate = 0, blockedUntil = 0, reserved = 0, tokens = 0,
    epoch = 0, leftAt = 0, slots = 0, ownSlots = 0, nextExpiry = 0, fullSince = 0, fullUntil = 0,
  }
end

local function readHolds(counter, value, pos)
  local h1, h2, h3, h4, h5, h6, heldUntil = read('<ddddddd', value, pos)
  counter.held = {h1, h2, h3, h4, h5, h6, counter.used[7], counter.used[8]}
  counter.heldUntil = heldUntil
end

-- withHolds appends to a counter's value what is held of it, if anything is.
local function withHolds(value, counter)
  local held, more = counter.held, counter.holding
  if held[4] + more == 0 then return value end
  return value .. pack('<ddddddd', held[1] + more, held[2] + more, held[3] + more, held[4] + more, held[5] + more, held[6] + more,
    counter.heldUntil)
end

-- usedAfter returns the counter's use in each window after this exchange.
local function usedAfter(counter)
  local u, more = counter.used, counter.taken
  if u[4] + more <= MOST then return u[1] + more, u[2] + more, u[3] + more, u[4] + more, u[5] + more, u[6] + more end
  return min(u[1] + more, MOST), min(u[2] + more, MOST), min(u[3] + more, MOST), MOST, min(u[5] + more, MOST), min(u[6] + more, MOST)
end

-- ZEROS stands in for a missing value, and for what the first release leaves out of one.
local ZEROS = string.rep('\0', STATE_SIZE)

-- readState reads the field "s", which may be missing.
local function readState(value, state)
  value, state = value or '', state or newState()
  local size, u = #value, state.used
  state.epoch, state.at, state.blockedUntil, state.missing, state.rate, state.reserved, state.slots, state.nextExpiry,
    u[1], u[2], u[3], u[4], u[5], u[6], u[8], state.leftAt, state.fullSince, state.fullUntil =
    read(STATE, size < STATE_SIZE and value .. ZEROS or value)
  u[7] = floor(state.at / MICROS_PER_MINUTE)
  state.held, state.taken, state.holding = NOTHING, 0, 0
  if size > STATE_SIZE then readHolds(state, value, STATE_SIZE + 1) end
  return state
end

local function packState(state)
  local u1, u2, u3, u4, u5, u6 = usedAfter(state)
  return withHolds(pack(STATE, state.epoch, state.at, state.blockedUntil, state.missing, state.rate, state.reserved,
    state.slots, state.nextExpiry, u1, u2, u3, u4, u5, u6, state.used[8], state.leftAt, state.fullSince, state.fullUntil), state)
end

-- readCounter reads a field that starts with "q" or "c", which may be missing.
local function readCounter(value, counter)
  value, counter = value or '', counter or newCounter()
  local size, u, hour = #value, counter.used, 0
  u[1], u[2], u[3], u[4], hour, u[5], u[6], u[7], u[8] = read('<ddddddddd', size < COUNTER_SIZE and value .. ZEROS or value)
  if size < COUNTER_SIZE then u[7] = hour * 60 end
  counter.held, counter.taken, counter.holding = NOTHING, 0, 0
  if size > COUNTER_SIZE then readHolds(counter, value, COUNTER_SIZE + 1) end
  return counter
end

local function packCounter(counter)
  local u1, u2, u3, u4, u5, u6 = usedAfter(counter)
  local itsMinute, itsCycle = counter.used[7], counter.used[8]
  return withHolds(pack('<ddddddddd', u1, u2, u3, u4, floor(itsMinute / 60), u5, u6, itsMinute, itsCycle), counter)
end

-- A node's share of a counter is the number of the last exchange that carried it, the
-- count that this exchange added, and the count that the node holds, if it holds
-- anything. The share of the main counter ends the node's own field.

-- shareOf returns the first count of the node's share.
local function shareOf(counter)
  local r, more = counter.reported, counter.taken
  return r[1] + more, r[2] + more, r[3] + more, r[4] + more, r[5] + more, r[6] + more, minute, cycle
end

-- withOwnHolds appends the second count to the node's share, if there is one.
local function withOwnHolds(value, counter)
  local own, more = counter.own, counter.holding
  if own[4] + more == 0 then return value end
  return value .. pack(COUNT, own[1] + more, own[2] + more, own[3] + more, own[4] + more, own[5] + more, own[6] + more, minute, cycle)
end

-- readCount returns the count at pos, in the present windows.
local function readCount(data, pos) return move({read(COUNT, data, pos)}, minute, cycle) end

-- refill moves a bucket on to a later time.
local function refill(bucket, at)
  if at > bucket.at then
    local missing = bucket.missing - (at - bucket.at) / 1e6 * bucket.rate
    bucket.missing, bucket.at = missing > 0 and missing or 0, at
  end
end
