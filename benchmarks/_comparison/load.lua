-- wrk's script. It sends until the time or the VENs run out, waits for every reply, checks each one,
-- and prints one line of JSON. Its argument is the file of settings that load.py writes.
local ffi = require("ffi")
ffi.cdef("struct moment { long seconds, nanos; }; int clock_gettime(int, struct moment *);")
local moment = ffi.new("struct moment")
local function now()
  ffi.C.clock_gettime(1, moment)
  return tonumber(moment.seconds) + tonumber(moment.nanos) / 1e9
end

local job, began, tried
local begun, finished, waiting = 0, 0, 0
local asked, acknowledgements, hours, polls = {}, {}, {}, {}

function init(args)
  job = dofile(args[1])
end

local function build(service, body)
  return "POST /OpenADR2/Simple/2.0b/" .. service .. " HTTP/1.1\r\nHost: " .. wrk.host
    .. "\r\nContent-Type: application/xml\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body
end

local function post(service, body)
  waiting = waiting + 1
  return build(service, body)
end

-- Lua's patterns are slow enough to make wrk the limit of a fast server, so polls and replies do without.
local function poll_of(ven)
  if not polls[#ven] then
    polls[#ven] = {build("OadrPoll", (job.poll:gsub("@VEN@", ("@"):rep(#ven)))):match("^(.-)@+(.*)$")}
  end
  waiting = waiting + 1
  return polls[#ven][1] .. ven .. polls[#ven][2]
end

local function ven_in(body)
  local _, last = body:find("venID>", 1, true)
  return last and body:sub(last + 1, (body:find("<", last, true) or 0) - 1)
end

-- Each pass over the VENs reports the next hour, so that every reading is new.
local function report_of(hour)
  hours[hour] = hours[hour] or job.report:gsub("@(%d+)@", function(slot)
    return os.date("!%Y-%m-%dT%H:%M:%SZ", job.start + hour * 3600 + slot * 300)
  end)
  return hours[hour]
end

local function finish(fault)
  io.write(string.format('\n{"count": %d, "seconds": %f}\n', finished, now() - began))
  io.stderr:write(fault or "")
  os.exit(fault and 1 or 0)
end

function request()
  if not tried then -- wrk parses one request before it connects, and never sends it
    tried = true
    return "GET / HTTP/1.1\r\n\r\n"
  end
  began = began or now()
  if #acknowledgements > 0 then
    return post("EiEvent", table.remove(acknowledgements))
  end
  if begun >= job.most or now() - began > job.seconds then
    if waiting == 0 then finish() end
    return "" -- this connection is done
  end
  local turn = job.skip + begun
  local ven = string.format("ven-%06d", job.first + turn % job.vens)
  begun, asked[ven] = begun + 1, (asked[ven] or 0) + 1
  if job.kind == "reports" then
    return post("EiReport", (report_of(math.floor(turn / job.vens)):gsub("@VEN@", ven)))
  end
  return poll_of(ven)
end

local delivered = {}

function response(status, _, body)
  waiting = waiting - 1
  local ven = ven_in(body)
  local function has(text) return body:find(text, 1, true) end
  if status ~= 200 or not has("responseCode>200<") or (asked[ven] or 0) < 1 then
    finish("HTTP " .. status .. ": " .. body)
  elseif job.kind == "events" and not delivered[ven] then
    local request_id = body:match("requestID[^>]*>([^<]+)</[%w:]*requestID>%s*<[%w:]*vtnID",
      body:find("eiResponse>", 1, true))
    if not (request_id and has("oadrDistributeEvent") and has("eventID>" .. job.event_id .. "<")) then
      finish("no event in " .. body)
    end
    delivered[ven] = true
    table.insert(acknowledgements, (job.answer:gsub("@(%u+)@", {VEN = ven, REQUEST = request_id})))
  elseif has(job.kind == "reports" and "oadrUpdatedReport" or "oadrResponse") then
    finished, asked[ven] = finished + 1, asked[ven] - 1
  else
    finish("the wrong reply: " .. body)
  end
end
