-- What OpenADR asks of an XMPP server (rule 515) and Prosody lacks: login by certificate, discovery of the
-- VTN's services, no traffic between VENs, and VENs' presence for the VTN without a roster.

local jid = require "util.jid"
local new_sasl = require "util.sasl".new
local nodeprep = require "util.encodings".stringprep.nodeprep
local st = require "util.stanza"

local vtn = assert(module:get_option_string("openadr_vtn"), "set openadr_vtn to the VTN's JID")
local vtn_user, vtn_bare = jid.node(vtn), jid.bare(vtn)

-- Login: SASL EXTERNAL, with the certificate's CN as the user name.

local function certified_user(session)
    local socket = session.secure and session.conn:socket()
    local certificate = socket and socket:getpeercertificate()
    if not (certificate and socket:getpeerverification()) then return nil end
    local name
    for _, part in ipairs(certificate:subject()) do
        if part.oid == "2.5.4.3" then name = part.value end
    end
    local user = name and nodeprep(name)
    -- User names ignore case, and a VEN called "VTN" must not become the VTN.
    if user == vtn_user and name ~= vtn_user then return nil end
    session.openadr_certificate = certificate
    return user
end

local provider = {}

function provider.user_exists() return true end

function provider.get_sasl_handler(session)
    return new_sasl(module.host, {
        external = function(wanted)
            local user = certified_user(session)
            if user and (wanted == "" or jid.prep(wanted) == jid.join(user, module.host)) then
                return user, true
            end
        end,
    })
end

for _, name in ipairs { "test_password", "get_password", "set_password", "create_user", "delete_user" } do
    provider[name] = function() return nil, "accounts are certificates" end
end

module:provides("auth", provider)

-- Discovery

module:add_feature("http://openadr.org/openadr2")

module:hook("host-disco-items-node", function(event)
    if event.node:lower() ~= "http://openadr.org/openadr2#services" then return end
    for _, service in ipairs { "EiEvent", "EiOpt", "EiReport", "EiRegisterParty" } do
        event.reply:tag("item", { jid = vtn, node = "http://openadr.org/OpenADR2/" .. service }):up()
    end
    event.exists = true
end)

-- Isolation, and sessions that outlive their certificate (rule 516)

local function police(event)
    local origin, stanza = event.origin, event.stanza
    if origin.openadr_certificate and not origin.openadr_certificate:validat(os.time()) then
        origin:close({ condition = "reset", text = "Your certificate has expired" })
        return true
    end
    local from, to = jid.join(origin.username, origin.host), jid.bare(stanza.attr.to)
    if not to or to == from or to == module.host or to == vtn_bare or from == vtn_bare then return end
    if stanza.attr.type ~= "error" and stanza.attr.type ~= "result" then
        origin.send(st.error_reply(stanza, "auth", "forbidden", "A VEN may address the VTN only"))
    end
    return true
end

for _, kind in ipairs { "iq", "message", "presence" } do
    for _, target in ipairs { "full", "bare", "host" } do
        module:hook("pre-" .. kind .. "/" .. target, police, 1000)
    end
end

-- Presence

local function tell_vtn(session, kind)
    if session.username ~= vtn_user then
        module:send(st.presence { from = session.full_jid, to = vtn, type = kind })
    end
end

local function tell_vtn_of_all()
    for _, session in pairs(prosody.full_sessions) do
        if session.host == module.host and session.presence then tell_vtn(session) end
    end
end

module:hook("presence/initial", function(event) tell_vtn(event.origin) end)
module:hook("resource-unbind", function(event) tell_vtn(event.session, "unavailable") end)

-- The VTN pings the server once it has connected, which tells us that it is ready to hear.
module:hook("iq-get/host/urn:xmpp:ping:ping", function(event)
    if event.stanza.attr.from == vtn and not event.origin.openadr_told then
        event.origin.openadr_told = true
        tell_vtn_of_all()
    end
end, 1000)
