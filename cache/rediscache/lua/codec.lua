
-- How records are read and written. wire.go is the other end of the messages. Each
-- record is a run of doubles, and has the fields of the type of the same name in
-- package internal/counter, which explains them.

local pack, read = struct.pack, struct.unpack
local floor, min, max = math.floor, math.min, math.max

-- Kinds of draw, and outcomes.
local USE, TOKEN = 0, 3
local LOST, UNKNOWN, REPORTED, GRANTED, RESERVED, FOREIGN = 1, 2, 3, 4, 5, 6

-- A field that the hash lacks reads as zeros.
local ZEROS = string.rep('\0', 128)

-- A counter has the fields of Counter and of its Note.
local COUNTER = '<dddddddddddddddd'

local function newCounter(span, used, held, drained, coolOff, at, rate, leftSpan, leftUsed, leftAt,
    reserved, assumed, raisedAt, inherited, fullFrom, fullTo)
  return {
    span = span, used = used, held = held, drained = drained, coolOff = coolOff, at = at, rate = rate,
    leftSpan = leftSpan, leftUsed = leftUsed, leftAt = leftAt,
    reserved = reserved, assumed = assumed, raisedAt = raisedAt, inherited = inherited,
    fullFrom = fullFrom, fullTo = fullTo,
  }
end

local function packCounter(c)
  return pack(COUNTER, c.span, c.used, c.held, c.drained, c.coolOff, c.at, c.rate, c.leftSpan, c.leftUsed, c.leftAt,
    c.reserved, c.assumed, c.raisedAt, c.inherited, c.fullFrom, c.fullTo)
end

-- Beside its epoch and its time, a subject says when its shares need a look: how many
-- nodes have stakes, when the first of their leases may end, and when to tidy up.
local SUBJECT = '<ddddd'

local function newSubject(epoch, now, holders, firstExpiry, tidyAt)
  return {epoch = epoch, now = now, holders = holders, firstExpiry = firstExpiry, tidyAt = tidyAt}
end

-- A share is followed by its stakes, which stay packed until they are withdrawn.
local SHARE, STAKE = '<ddd', '<dc0ddd'

local function readShare(value)
  local seq, outcome, expiry, pos = read(SHARE, value or ZEROS)
  return {seq = seq, outcome = outcome, expiry = expiry, stakes = value and value:sub(pos) or ''}
end

-- An exchange is followed by its items. An item says which of its parts follow it.
local EXCHANGE, ITEM = '<ddddddddd', '<dc0ddddd'
local REPORT, FLOOR, DRAW = '<dddddd', '<ddd', '<dddddddddd'

local function readItem(message, pos)
  local field, stored, fills, reports, floors, draws, pos = read(ITEM, message, pos)
  local item = {field = field, stored = stored == 1, fills = fills == 1, report = false, floor = false, draw = false, counter = false}
  if reports == 1 then
    local span, at, rate, spent, held, seen, after = read(REPORT, message, pos)
    item.report = {span = span, at = at, rate = rate, spent = spent, held = held, seen = seen}
    pos = after
  end
  if floors == 1 then
    local span, at, used, after = read(FLOOR, message, pos)
    item.floor = {span = span, at = at, used = used}
    pos = after
  end
  if draws == 1 then
    local kind, observe, several, limit, amount, span, rate, coolOff, spare, margin, after = read(DRAW, message, pos)
    item.draw = {
      kind = kind, observe = observe == 1, several = several == 1, limit = limit, amount = amount, span = span,
      rate = rate, coolOff = coolOff, spare = spare, margin = margin,
    }
    pos = after
  end
  return item, pos
end

local function readExchange(message)
  local seq, confirmed, epoch, rebuilds, age, now, spansEnd, forward, reserves, pos = read(EXCHANGE, message)
  local items = {}
  while pos <= #message do
    items[#items + 1], pos = readItem(message, pos)
  end
  return {
    seq = seq, confirmed = confirmed, epoch = epoch, rebuilds = rebuilds == 1, age = age,
    now = now, spansEnd = spansEnd, forward = forward == 1, reserves = reserves == 1, items = items,
  }
end

-- A reply is followed by one counter for each item. Replies are always strings, since
-- servers differ in how they return Lua's numbers.
local REPLY = '<dddd'

-- The first argument describes the call. Leases go by the server's clock, or by the
-- node's if TIME is forbidden. All else goes by the times in the exchanges.
local clock, lease, TOLERANCE, SHARE_LIFE, KEY_LIFE, shareField = read('<dddddc0dc0', ARGV[1])
local time = redis.pcall('TIME')
if not time.err then clock = time[1] * 1e6 + time[2] end
