-- Prosody 0.12 as an OpenADR XMPP server. It needs mod_auth_openadr.lua, which lies beside this file.
--
--   negawatt certs init certs && negawatt certs issue certs xmpp --host example.com
--   OPENADR_CERTS=$PWD/certs OPENADR_DOMAIN=example.com prosody -F --config $PWD/examples/prosody.cfg.lua
--
-- Run it as an ordinary user who can read ca.pem, xmpp.pem and xmpp.key. It keeps nothing on disk.

local certs = ENV_OPENADR_CERTS or "/etc/prosody/certs"
local domain = ENV_OPENADR_DOMAIN or "localhost"

interfaces = { ENV_OPENADR_INTERFACE or "127.0.0.1" }
c2s_ports = { ENV_OPENADR_PORT or 5222 }
c2s_require_encryption = true
c2s_stanza_size_limit = 9 * 1024 * 1024 -- above Negawatt's own limit, which refuses without disconnecting
network_settings = { nagle = false }

plugin_paths = { "." }
modules_enabled = { "tls", "saslauth", "disco", "ping" }
modules_disabled = { "s2s", "s2s_auth_certs", "offline" }
storage = "memory"
log = { { levels = { min = "info" }, to = "console" } }

certificates = certs
ssl = { certificate = certs .. "/xmpp.pem", key = certs .. "/xmpp.key" }
c2s_ssl = {
    cafile = certs .. "/ca.pem",
    capath = false, -- or the system's CAs could vouch for VENs too
    verify = { "peer", "fail_if_no_peer_cert" },
    verifyext = { lsec_continue = false, lsec_ignore_purpose = false },
    options = { no_ticket = true },
    ciphers = "ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE-ECDSA-AES128-SHA256:AES128-SHA256", -- the last two: rule 67
}

-- The VTN logs in as a client whose certificate has the CN "vtn", or, given a secret, as a service subdomain.
local secret = ENV_OPENADR_COMPONENT_SECRET
if secret then
    component_interfaces = { "127.0.0.1" }
    component_ports = { ENV_OPENADR_COMPONENT_PORT or 5347 }
    component_stanza_size_limit = 9 * 1024 * 1024
end

VirtualHost(domain)
    authentication = "openadr"
    openadr_vtn = secret and "vtn." .. domain or "vtn@" .. domain .. "/openadr"

if secret then
    Component("vtn." .. domain)
        component_secret = secret
end
