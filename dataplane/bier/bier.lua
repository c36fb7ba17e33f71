-- Wireshark dissectors for BIER without MPLS (RFC 8296), and for dataplane's reliable multicast.
-- Use: tshark -X lua_script:"$(dataplane dissector)" -r FILE

local TYPES = { [0] = "data", [1] = "repair", [2] = "heartbeat", [3] = "NACK", [4] = "report", [5] = "note" }
local PAYLOADS = { [3] = "Ethernet", [4] = "IPv4", [5] = "OAM", [6] = "IPv6", [62] = "reliable" }
local HEARTBEAT, NACK, REPORT = 2, 3, 4

-- A layout lists { name, offset, size, mask, texts }.
local function define(abbreviation, title, layouts, extras)
    local proto, fields = Proto(abbreviation, title), {}
    for _, layout in ipairs(layouts) do
        for _, row in ipairs(layout) do
            local name = row[1]
            fields[name] = ProtoField["uint" .. row[3] * 8](
                abbreviation .. "." .. name, name, name == "flow" and base.HEX or base.DEC, row[5], row[4])
        end
    end
    for name, kind in pairs(extras) do
        fields[name] = ProtoField[kind](abbreviation .. "." .. name, name)
    end
    proto.fields = fields
    return proto, fields
end

local function show(tree, fields, layout, buffer)
    for _, row in ipairs(layout) do
        tree:add(fields[row[1]], buffer(row[2], row[3]))
    end
end

local function is_cut(buffer, size, tree)
    if buffer:len() < size then
        tree:add_expert_info(PI_MALFORMED, PI_ERROR, "the header is cut short")
    end
    return buffer:len() < size
end

-- The set bits as text, counted from `first` at the lowest bit of the last byte.
local function bits(range, first)
    local found, size = {}, range:len()
    for index = 0, size - 1 do
        local byte = range(size - 1 - index, 1):uint()
        for position = 0, byte > 0 and 7 or -1 do
            if math.floor(byte / 2 ^ position) % 2 == 1 then
                found[#found + 1] = string.format("%.0f", (first + index * 8 + position) % 2 ^ 32)
            end
        end
    end
    return table.concat(found, " ")
end

local HEADER = {
    { "bift_id", 0, 4, 0xfffff000 }, { "tc", 2, 1, 0x0e }, { "s", 2, 1, 0x01 }, { "ttl", 3, 1 },
    { "nibble", 4, 1, 0xf0 }, { "version", 4, 1, 0x0f }, { "bsl", 5, 1, 0xf0 },
    { "entropy", 4, 4, 0x000fffff }, { "oam", 8, 1, 0xc0 }, { "dscp", 8, 2, 0x0fc0 },
    { "proto", 9, 1, 0x3f, PAYLOADS }, { "bfir_id", 10, 2 },
}
local KIND = { { "version", 0, 1, 0xf0 }, { "type", 0, 1, 0x0f, TYPES } }
local SHIM = {
    { "lossless", 1, 1, 0x80 }, { "ended", 1, 1, 0x40 }, { "closed", 1, 1, 0x20 },
    { "by_peer", 1, 1, 0x10 }, { "peerstrings", 1, 1, 0x03 }, { "length", 2, 2 }, { "flow", 4, 4 },
    { "sequence", 8, 4 }, { "age", 12, 4 }, { "source", 16, 2 }, { "port", 18, 2 },
    { "kept", 20, 2 }, { "backlog", 22, 2 }, { "report_ms", 24, 2 }, { "round_trip_ms", 26, 2 },
    { "tally", 28, 4 },
}
local FEEDBACK = { { "sender", 2, 2 }, { "source", 4, 2 }, { "flow", 8, 4 } }
local REPORTED = {
    { "delivered", 12, 4 }, { "seen", 16, 4 }, { "age", 20, 4 }, { "tally", 24, 4 },
    { "clock", 28, 4 }, { "originals", 32, 4 }, { "from_peers", 36, 4 }, { "from_source", 40, 4 },
    { "lost", 44, 4 }, { "verdict", 48, 4 },
}

local bier, bier_fields = define("bier8296", "BIER without MPLS", { HEADER }, { bits = "string" })
local reliable, fields = define("rbier", "Reliable BIER", { KIND, SHIM, FEEDBACK, REPORTED },
    { near = "string", far = "string", wanted = "string" })

local function hand_on(payload, is_ip, info, root)
    if payload:len() > 0 then
        local name = not is_ip and "data" or payload(0, 1):bitfield(0, 4) == 4 and "ip" or "ipv6"
        Dissector.get(name):call(payload:tvb(), info, root)
    end
end

local function dissect_shim(buffer, size, info, root)
    local tree = root:add(reliable, buffer())
    if is_cut(buffer, 32, tree) then return end
    local kind, strings = buffer(0, 1):bitfield(4, 4), buffer(1, 1):bitfield(6, 2)
    local start, length = 32 + strings * size, buffer(2, 2):uint()
    show(tree, fields, KIND, buffer)
    show(tree, fields, SHIM, buffer)
    if is_cut(buffer, start, tree) then return end
    tree:set_len(start)
    for index, name in ipairs({ "near", "far" }) do
        if index <= strings then
            local range = buffer(32 + (index - 1) * size, size)
            tree:add(fields[name], range, bits(range, 1))
        end
    end
    if kind ~= HEARTBEAT and buffer:len() > start then
        hand_on(buffer(start, math.min(length, buffer:len() - start)), buffer(18, 2):uint() == 0, info, root)
    end
    info.cols.protocol = "RBIER"
    info.cols.info = string.format("%s %.0f of flow %s from BFR %d", TYPES[kind] or "unknown",
        buffer(8, 4):uint(), tostring(buffer(4, 4):bytes()), buffer(16, 2):uint())
end

function bier.dissector(buffer, info, root)
    local tree = root:add(bier, buffer())
    info.cols.protocol = "BIER"
    if is_cut(buffer, 12, tree) then return end
    show(tree, bier_fields, HEADER, buffer)
    local size, payload = math.floor(2 ^ (buffer(5, 1):bitfield(0, 4) + 2)), buffer(9, 1):bitfield(2, 6)
    if is_cut(buffer, 12 + size, tree) then return end
    tree:set_len(12 + size)
    tree:add(bier_fields.bits, buffer(12, size), bits(buffer(12, size), 1))
    if buffer:len() == 12 + size then return end
    if payload == 62 then
        dissect_shim(buffer(12 + size):tvb(), size, info, root)
    else
        hand_on(buffer(12 + size), payload == 4 or payload == 6, info, root)
    end
end

function reliable.dissector(buffer, info, root)
    local tree = root:add(reliable, buffer())
    if is_cut(buffer, 12, tree) then return end
    local kind, wanted = buffer(0, 1):bitfield(4, 4), ""
    show(tree, fields, KIND, buffer)
    show(tree, fields, FEEDBACK, buffer)
    if kind == NACK and not is_cut(buffer, 24, tree) then
        wanted = bits(buffer(16, 8), buffer(12, 4):uint())
        tree:add(fields.wanted, buffer(12, 12), wanted)
    elseif kind == REPORT and not is_cut(buffer, 52, tree) then
        show(tree, fields, REPORTED, buffer)
    end
    info.cols.protocol = "RBIER"
    info.cols.info = string.format("%s from BFR %d %s", TYPES[kind] or "unknown", buffer(2, 2):uint(), wanted)
end

DissectorTable.get("ethertype"):add(0xab37, bier)
DissectorTable.get("udp.port"):add(8296, reliable)
