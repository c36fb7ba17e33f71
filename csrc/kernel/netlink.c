#include "kernel/netlink.h"

#include <errno.h>
#include <sys/socket.h>

/* From Linux's headers. */
enum { NEW_ROUTE = 24, DELETE_ROUTE = 25, DESTINATION = 1, CACHE_INFO = 12, EXPIRES = 23 };
enum { LOCAL = 2, BY_KERNEL = 2, CLONED = 0x200, REMEMBERED = 4096 };

struct message {
    uint32_t length;
    uint16_t type, flags;
    uint32_t sequence, sender;
    uint8_t family, prefix_length, source_length, tos, table, protocol, scope, kind;
    uint32_t route_flags;
};

struct attribute {
    uint16_t length, type;
};

struct dp_netlink_read dp_netlink_read(int fd, char *buffer, size_t room) {
    struct dp_netlink_read done = {0};
    while (room - done.size >= DP_NETLINK_DATAGRAM) {
        ssize_t size = recv(fd, buffer + done.size, DP_NETLINK_DATAGRAM, MSG_DONTWAIT);
        done.lost |= size < 0 && errno == ENOBUFS;
        if (size <= 0)
            break;
        done.size += ((size_t)size + 3) & ~(size_t)3;
    }
    return done;
}

static bool is_routable(const struct dp_line *line) {
    const uint64_t top = line->high;
    if (line->version == 6)
        return !(line->length >= 10 && top >> 54 == 0x3fa) &&
               !(line->length >= 8 && top >> 56 == 255) &&
               !(line->length == 128 && !top && line->low == 1);
    return !(line->length >= 8 && top >> 56 == 127) &&
           !(line->length >= 16 && top >> 48 == 0xa9fe) && !(line->length >= 4 && top >> 60 == 14);
}

/* Blanks what differs between the messages of a kind. False if the route is to be left out. */
static bool cut_prefix(struct message *message, struct dp_line *line) {
    uint64_t address[2] = {0, 0};
    char *at = (char *)(message + 1), *end = (char *)message + message->length;
    for (struct attribute *one; end - at >= (ptrdiff_t)sizeof *one; at += (one->length + 3) & ~3) {
        one = (void *)at;
        if (one->length < sizeof *one || one->length > end - at)
            return false;
        const size_t size = one->length - sizeof *one;
        if (one->type == DESTINATION && size <= sizeof address)
            memcpy(address, one + 1, size);
        if (one->type == DESTINATION || one->type == CACHE_INFO || one->type == EXPIRES)
            memset(one + 1, 0, size);
    }
    const uint8_t version = message->family == AF_INET ? 4 : message->family == AF_INET6 ? 6 : 0;
    *line = (struct dp_line){be64toh(address[0]), be64toh(address[1]), message->prefix_length,
                             version, 0};
    message->sequence = message->sender = message->prefix_length = 0;
    if (message->kind == LOCAL && message->protocol == BY_KERNEL &&
        line->length == (version == 4 ? 32 : 128))
        return false;
    return version && !(message->route_flags & CLONED) && is_routable(line);
}

static uint32_t hash_of(const struct message *message) {
    uint64_t hash = 0;
    for (const uint32_t *word = (const void *)message, *end = word + message->length / 4;
         word < end;)
        hash = (hash ^ hash >> 32 ^ *word++) * DP_GOLDEN;
    return (uint32_t)(hash >> 40);
}

size_t dp_netlink_split(char *data, size_t start, size_t size, struct dp_netlink_routes *routes) {
    uint32_t recent[REMEMBERED] = {0}; /* kinds, from 1; one that is forgotten gets a new number */
    routes->count = routes->kind_count = 0;
    for (struct message *message; start + sizeof *message <= size;
         start += (message->length + 3) & ~3u) {
        message = (void *)(data + start);
        if ((message->type != NEW_ROUTE && message->type != DELETE_ROUTE) ||
            message->length < sizeof *message || message->length > size - start)
            break;
        if (!cut_prefix(message, &routes->lines[routes->count]))
            continue;
        uint32_t *known = &recent[hash_of(message) % REMEMBERED];
        if (!*known || memcmp(data + routes->samples[*known - 1], message, message->length)) {
            routes->samples[routes->kind_count++] = (uint32_t)start;
            *known = (uint32_t)routes->kind_count;
        }
        routes->kinds[routes->count++] = *known - 1;
    }
    return start;
}

void dp_netlink_select(struct dp_netlink_routes *routes, const uint32_t *images) {
    size_t kept = 0;
    for (size_t i = 0; i < routes->count; i++) {
        routes->lines[kept] = routes->lines[i];
        kept += (routes->kinds[kept] = images[routes->kinds[i]]) != 0;
    }
    routes->count = kept;
}
