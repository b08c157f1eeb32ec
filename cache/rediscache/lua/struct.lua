-- Redis provides struct. Imitations of it such as miniredis do not, and get this
-- one, which knows only runs of little-endian doubles that are zero or normal.
local struct = rawget(_G, 'struct') or {
  pack = function(format, ...)
    local values, bytes = {...}, {}
    for i = 1, #format - 1 do
      local x = values[i]
      local fraction, exponent = math.frexp(math.abs(x))
      local rest = x == 0 and 0 or (fraction * 2 - 1) * 2 ^ 52
      for _ = 1, 6 do
        bytes[#bytes + 1] = rest % 256
        rest = math.floor(rest / 256)
      end
      local top = x == 0 and 0 or (x < 0 and 32768 or 0) + (exponent + 1022) * 16 + rest
      bytes[#bytes + 1] = top % 256
      bytes[#bytes + 1] = math.floor(top / 256)
    end
    return string.char(unpack(bytes))
  end,

  unpack = function(format, data, pos)
    local values = {}
    pos = pos or 1
    for i = 1, #format - 1 do
      local top = data:byte(pos + 7) * 256 + data:byte(pos + 6)
      local exponent, rest = math.floor(top / 16) % 2048, top % 16
      for j = 5, 0, -1 do
        rest = rest * 256 + data:byte(pos + j)
      end
      local x = exponent == 0 and 0 or math.ldexp(1 + rest / 2 ^ 52, exponent - 1023)
      values[i], pos = top >= 32768 and -x or x, pos + 8
    end
    values[#format] = pos
    return unpack(values)
  end,
}

