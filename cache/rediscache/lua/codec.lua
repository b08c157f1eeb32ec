
-- How records are read and written. wire.go is the other end of the messages. Each
-- record is a run of doubles, and has the fields of the type of the same name in
-- package internal/counter, which explains them. A flag is 0 or 1.
--
-- record(variable, fields) is the format of a record. {read(FORMAT, text)} gives one, whose
-- fields have their names in any variable so called. Its last, after, is where it ended in
-- the text. lua.go turns those names into places in a list before Redis sees the script.

local pack, read = struct.pack, struct.unpack
local floor, min, max = math.floor, math.min, math.max

-- Kinds of draw, and outcomes.
local USE, TOKEN = 0, 3
local LOST, UNKNOWN, REPORTED, GRANTED, RESERVED, FOREIGN = 1, 2, 3, 4, 5, 6

-- A field that the hash lacks reads as zeros.
local ZEROS = string.rep('\0', 128)

-- A counter has the fields of Counter and of its Note.
local COUNTER = record('c', [[span used held drained coolOff at rate leftSpan leftUsed leftAt
  reserved assumed raisedAt inherited fullFrom fullTo]])

-- Beside its epoch and its time, a subject says when its shares need a look: how many
-- nodes have stakes, when the first of their leases may end, and when to tidy up.
local SUBJECT = record('subject', [[epoch now holders firstExpiry tidyAt]])

-- A share is followed by its stakes, which stay packed until they are withdrawn.
local SHARE, STAKE = '<ddd', '<dc0ddd'

local function readShare(value)
  local seq, outcome, expiry, pos = read(SHARE, value or ZEROS)
  return {seq = seq, outcome = outcome, expiry = expiry, stakes = value and value:sub(pos) or ''}
end

-- An exchange is followed by its items. An item says which of its parts follow it.
local EXCHANGE = record('x', [[seq confirmed epoch rebuilds age now spansEnd forward reserves]])
local ITEM = '<dc0ddddd'
local REPORT = record('report', [[span at rate spent held seen]])
local FLOOR = record('stored', [[span at used]])
local DRAW = record('draw', [[kind observe several limit amount span rate coolOff spare margin]])

local function readItem(message, pos)
  local field, needsFloor, fills, reports, floors, draws, pos = read(ITEM, message, pos)
  local report = reports == 1 and {read(REPORT, message, pos)}
  if report then pos = report.after end
  local stored = floors == 1 and {read(FLOOR, message, pos)}
  if stored then pos = stored.after end
  local draw = draws == 1 and {read(DRAW, message, pos)}
  if draw then pos = draw.after end
  return {
    field = field, needsFloor = needsFloor == 1, fills = fills == 1,
    report = report, floor = stored, draw = draw, counter = false,
  }, pos
end

local function readExchange(message)
  local x, items = {read(EXCHANGE, message)}, {}
  local pos = x.after
  while pos <= #message do
    items[#items + 1], pos = readItem(message, pos)
  end
  return x, items
end

-- A reply is followed by one counter for each item. Replies are always strings, since
-- servers differ in how they return Lua's numbers.
local REPLY = '<dddd'

-- The first argument describes the call. Leases go by the server's clock, or by the
-- node's if TIME is forbidden. All else goes by the times in the exchanges.
local clock, lease, TOLERANCE, SHARE_LIFE, KEY_LIFE, shareField = read('<dddddc0dc0', ARGV[1])
local time = redis.pcall('TIME')
if not time.err then clock = time[1] * 1e6 + time[2] end
