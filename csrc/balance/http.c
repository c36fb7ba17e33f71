/* RFC 9112 sections 4 and 6.3. The request asks the server to close the connection, so a chunked
 * body needs no parsing. */
#include "balance/http.h"

enum part { STATUS_LINE, FIELD_NAME, LENGTH, REST_OF_LINE, BODY };

static bool is_digit(uint8_t byte) { return byte >= '0' && byte <= '9'; }

static bool read_status(struct dp_exchange *exchange, uint8_t byte) {
    static const char shape[] = "HTTP/1.# ### ";
    const char wanted = shape[exchange->matched++];
    if (!shape[exchange->matched]) {
        exchange->part = byte == '\n' ? FIELD_NAME : REST_OF_LINE;
        exchange->matched = 0;
        return byte == ' ' || byte == '\r' || byte == '\n';
    }
    if (wanted != '#') {
        exchange->status = 0;
        return byte == wanted;
    }
    exchange->status = (uint16_t)(exchange->status * 10 + byte - '0');
    return is_digit(byte);
}

static void end_fields(struct dp_exchange *exchange) {
    enum { FIRST_FINAL = 200, NO_CONTENT = 204, NOT_MODIFIED = 304 };
    exchange->part = exchange->status < FIRST_FINAL ? STATUS_LINE : BODY;
    if (exchange->status == NO_CONTENT || exchange->status == NOT_MODIFIED) {
        exchange->has_length = true;
        exchange->length = 0;
    }
}

static void read_field(struct dp_exchange *exchange, uint8_t byte) {
    static const char name[] = "content-length:";
    if (byte == '\n') {
        if (exchange->part == FIELD_NAME && !exchange->matched)
            end_fields(exchange);
        else
            exchange->part = FIELD_NAME;
        exchange->matched = 0;
    } else if (exchange->part == LENGTH && is_digit(byte)) {
        exchange->length = exchange->length > DP_MAX_ANSWER ? exchange->length
                                                            : exchange->length * 10 + byte - '0';
    } else if (exchange->part == FIELD_NAME && byte != '\r') {
        if ((byte | 0x20) != name[exchange->matched++]) {
            exchange->part = REST_OF_LINE;
        } else if (!name[exchange->matched]) {
            exchange->part = LENGTH;
            exchange->has_length = true;
            exchange->length = 0;
        }
    }
}

enum dp_fault dp_read_http(struct dp_exchange *exchange, const uint8_t *data, size_t size) {
    if ((exchange->received += (uint32_t)size) > DP_MAX_ANSWER)
        return DP_TOO_LONG;
    for (; size && exchange->part != BODY; data++, size--) {
        if (exchange->part != STATUS_LINE)
            read_field(exchange, *data);
        else if (!read_status(exchange, *data))
            return DP_GARBLED;
    }
    exchange->length -= size < exchange->length ? (uint32_t)size : exchange->length;
    return DP_NO_FAULT;
}

bool dp_http_is_whole(const struct dp_exchange *exchange, bool closed) {
    return exchange->part == BODY && (exchange->has_length ? !exchange->length : closed);
}
