/* RFC 9112 sections 4, 6.3, and 7.1. */
#include "balance/http.h"

enum part {
    STATUS_LINE,
    FIELD_NAME,
    LENGTH_NAME,
    CODING_NAME,
    LENGTH,
    REST_OF_LINE,
    CHUNK_SIZE,
    CHUNK_EXTENSION,
    CHUNK,
    BODY
};
enum { LINE_END = 2 };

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

static void end_body(struct dp_exchange *exchange) {
    exchange->part = BODY;
    exchange->has_length = true;
    exchange->length = 0;
}

static void end_fields(struct dp_exchange *exchange) {
    enum { FIRST_FINAL = 200, NO_CONTENT = 204, NOT_MODIFIED = 304 };
    exchange->part = exchange->status < FIRST_FINAL ? STATUS_LINE
                     : exchange->is_chunked         ? CHUNK_SIZE
                                                    : BODY;
    exchange->length = exchange->is_chunked ? 0 : exchange->length;
    if (exchange->status == NO_CONTENT || exchange->status == NOT_MODIFIED)
        end_body(exchange);
}

static void add_digit(struct dp_exchange *exchange, unsigned base, unsigned digit) {
    if (exchange->length <= DP_MAX_ANSWER)
        exchange->length = exchange->length * base + digit;
}

/* A server applies no other transfer coding than chunks unless it is asked to. */
static void read_name(struct dp_exchange *exchange, uint8_t letter) {
    if (exchange->part == FIELD_NAME)
        exchange->part = letter == 't' ? CODING_NAME : LENGTH_NAME;
    const char *name = exchange->part == CODING_NAME ? "transfer-encoding:" : "content-length:";
    if (letter != name[exchange->matched++]) {
        exchange->part = REST_OF_LINE;
    } else if (!name[exchange->matched] && exchange->part == CODING_NAME) {
        exchange->part = REST_OF_LINE;
        exchange->is_chunked = true;
    } else if (!name[exchange->matched]) {
        exchange->part = LENGTH;
        exchange->has_length = true;
        exchange->length = 0;
    }
}

static void read_field(struct dp_exchange *exchange, uint8_t byte) {
    if (byte == '\n') {
        exchange->matched = 0;
        if (exchange->part == FIELD_NAME)
            end_fields(exchange);
        else
            exchange->part = FIELD_NAME;
    } else if (exchange->part == LENGTH && is_digit(byte)) {
        add_digit(exchange, 10, byte - '0');
    } else if (exchange->part < LENGTH && byte != '\r') {
        read_name(exchange, byte | 0x20);
    }
}

/* Trailers are not waited for. */
static bool read_chunk(struct dp_exchange *exchange, uint8_t byte) {
    const uint8_t letter = byte | 0x20;
    if (exchange->part == CHUNK) {
        exchange->part = --exchange->length ? CHUNK : CHUNK_SIZE;
    } else if (exchange->part == CHUNK_SIZE &&
               (is_digit(byte) || (letter >= 'a' && letter <= 'f'))) {
        add_digit(exchange, 16, is_digit(byte) ? byte - '0' : letter - 'a' + 10);
        exchange->matched = 1;
    } else if (!exchange->matched) {
        return false;
    } else if (byte != '\n') {
        exchange->part = CHUNK_EXTENSION;
    } else if (exchange->length) {
        exchange->part = CHUNK;
        exchange->length += LINE_END;
        exchange->matched = 0;
    } else {
        end_body(exchange);
    }
    return true;
}

enum dp_fault dp_read_http(struct dp_exchange *exchange, const uint8_t *data, size_t size) {
    if ((exchange->received += (uint32_t)size) > DP_MAX_ANSWER)
        return DP_TOO_LONG;
    for (; size && exchange->part != BODY; data++, size--) {
        if (exchange->part != STATUS_LINE && exchange->part < CHUNK_SIZE)
            read_field(exchange, *data);
        else if (!(exchange->part == STATUS_LINE ? read_status : read_chunk)(exchange, *data))
            return DP_GARBLED;
    }
    exchange->length -= size < exchange->length ? (uint32_t)size : exchange->length;
    return DP_NO_FAULT;
}

bool dp_http_is_whole(const struct dp_exchange *exchange, bool closed) {
    return exchange->part == BODY && (exchange->has_length ? !exchange->length : closed);
}
