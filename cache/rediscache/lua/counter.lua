
-- The rule. This is the one copy of counter.go and state.go in internal/counter, and
-- each function does what the one of the same name does there.

local MAX_COUNT = 2 ^ 53 - 1
local TOKEN_SLACK = 1e-6

local function within(n)
  return n < 0 and 0 or n > MAX_COUNT and MAX_COUNT or n
end

local function add(c, used, held)
  c.used = within(c.used + used)
  c.held = within(c.held + held)
  if c.used == 0 then c.drained = 0 end
end

-- leave remembers the counter as it stands.
local function leave(c)
  c.leftSpan = c.span
  c.leftUsed = c.used
  c.leftAt = c.at
end

local function turnTo(c, span, now)
  local clockWentBack = c.at - now > TOLERANCE
  if span < c.span and not clockWentBack then
    c.at = max(c.at, now) -- the node has yet to hear of the later span, which counts
    return
  end
  local used = 0
  if span == c.leftSpan then
    used = c.leftUsed
  elseif span < c.span then
    used = c.used -- what was counted in a span yet to come was really used just now
  end
  leave(c)
  c.span = span
  c.used = used
  c.at = now

  -- What was held, and what was noted, stays behind.
  c.held = 0
  c.reserved = 0
  c.assumed = 0
  c.raisedAt = 0
  c.inherited = 0
end

local function switchClocks(c, now)
  local resumes = c.leftAt ~= 0 and math.abs(now - c.leftAt) < math.abs(now - c.at)
  if not resumes and c.at - now <= TOLERANCE then return end
  local used, at = c.leftUsed, c.leftAt
  leave(c)
  c.at = now
  if resumes then
    c.used = used
    c.drained = 0
    c.at = min(now, at)
  end
end

local function drainTo(c, now)
  if c.at - now > TOLERANCE or c.leftAt > c.at then switchClocks(c, now) end
  if now <= c.at then return end
  local elapsed = now - c.at
  c.at = now
  c.coolOff = max(0, c.coolOff - elapsed)

  local drained = c.drained + elapsed / 1e6 * c.rate
  local whole = floor(drained + TOKEN_SLACK)
  if whole >= c.used then
    c.used = 0
    c.drained = 0
  else
    c.used = c.used - whole
    c.drained = max(0, drained - whole)
  end
end

local function meet(c, draw, now)
  if c.rate > 0 then
    drainTo(c, now)
  elseif draw.span == c.span then
    c.at = now
  else
    turnTo(c, draw.span, now)
  end
  if draw.kind == TOKEN then
    c.rate = draw.rate
    c.coolOff = min(c.coolOff, draw.coolOff)
    if c.used > draw.limit then
      c.used = draw.limit
      c.drained = 0
    end
  end
end

local function reach(subject, c, span, at)
  if span > c.span then
    subject.now = max(subject.now, at)
    turnTo(c, span, at)
  end
  return span == c.span
end

-- charge takes all of the items' draws or none of them (invariant 1). It returns
-- whether it took them, and whether all of them fitted.
local function charge(drawn, now)
  local admitted, fitted = true, true
  for _, item in ipairs(drawn) do
    local c, draw = item.counter, item.draw
    meet(c, draw, now)
    local needs = draw.amount > 0 and draw.amount or 1
    local lacksUsed = c.coolOff > 0 or needs > draw.limit - c.used
    if lacksUsed or needs > draw.limit - c.used - c.held then
      fitted = false
      admitted = admitted and draw.observe == 1
    end
    if lacksUsed and c.coolOff == 0 and draw.observe == 0 and draw.several == 0 then
      c.coolOff = draw.coolOff
    end
  end
  if not admitted then return false, false end

  for _, item in ipairs(drawn) do
    local c, draw = item.counter, item.draw
    if draw.kind == USE then
      add(c, draw.amount, 0)
    elseif draw.kind ~= TOKEN then
      add(c, 0, draw.amount)
    elseif draw.amount <= draw.limit - c.used - c.held then
      add(c, draw.amount, 0)
    end
  end
  return true, fitted
end
