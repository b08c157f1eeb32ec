-- Redis provides struct. Imitations of it such as miniredis do not, and get this one.
-- It knows little-endian doubles that are zero or normal, and "c0", a string whose
-- length is the number before it.
local struct = rawget(_G, 'struct') or {
  pack = function(format, ...)
    local values, parts = {...}, {}
    for kind in format:gmatch('[dc]') do
      local value = values[#parts + 1]
      if kind == 'd' then
        local fraction, exponent = math.frexp(math.abs(value))
        local rest = value == 0 and 0 or (fraction * 2 - 1) * 2 ^ 52
        local bytes = {}
        for i = 1, 6 do
          bytes[i] = rest % 256
          rest = math.floor(rest / 256)
        end
        local top = value == 0 and 0 or (value < 0 and 32768 or 0) + (exponent + 1022) * 16 + rest
        value = string.char(unpack(bytes)) .. string.char(top % 256, math.floor(top / 256))
      end
      parts[#parts + 1] = value
    end
    return table.concat(parts)
  end,

  unpack = function(format, data, pos)
    local values = {}
    pos = pos or 1
    for kind in format:gmatch('[dc]') do
      if kind == 'c' then
        local length = values[#values]
        values[#values] = data:sub(pos, pos + length - 1)
        pos = pos + length
      else
        local top = data:byte(pos + 7) * 256 + data:byte(pos + 6)
        local exponent, rest = math.floor(top / 16) % 2048, top % 16
        for i = 5, 0, -1 do
          rest = rest * 256 + data:byte(pos + i)
        end
        local size = exponent == 0 and 0 or math.ldexp(1 + rest / 2 ^ 52, exponent - 1023)
        values[#values + 1] = top >= 32768 and -size or size
        pos = pos + 8
      end
    end
    values[#values + 1] = pos
    return unpack(values)
  end,
}
