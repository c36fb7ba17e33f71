/* The options of a TCP layer, as Scapy lists them. An option is known by its offset. */
#pragma once
#include "compiler/layers.h"

/* Scapy takes a length below 2 for 2, and the list ends with an EOL. */
DP_INLINE int64_t dp_option_end(const struct dp_layers *p, int64_t layer, int64_t at) {
    const uint8_t *h = dp_header(p, layer);
    const int64_t size = dp_size(p, layer);
    if (h[at] < 2)
        return h[at] ? at + 1 : size;
    const int64_t end = at + (at + 1 < size && h[at + 1] > 2 ? h[at + 1] : 2);
    return end < size ? end : size;
}

DP_INLINE int64_t dp_option_count(const struct dp_layers *p, int64_t layer) {
    int64_t count = 0;
    for (int64_t at = sizeof(struct dp_tcp); at < dp_size(p, layer); count++)
        at = dp_option_end(p, layer, at);
    return count;
}

DP_INLINE int64_t dp_option_at(const struct dp_layers *p, int64_t layer, int64_t index) {
    int64_t at = sizeof(struct dp_tcp);
    while (index--)
        at = dp_option_end(p, layer, at);
    return at;
}

/* The last of that kind, or 0. */
DP_INLINE int64_t dp_option_find(const struct dp_layers *p, int64_t layer, int64_t kind) {
    int64_t found = 0;
    for (int64_t at = sizeof(struct dp_tcp); at < dp_size(p, layer);
         at = dp_option_end(p, layer, at))
        found = dp_header(p, layer)[at] == kind ? at : found;
    return found;
}

/* The bytes of its value if that is MSS's, WScale's or UTO's number, or a Timestamp. Else 0. */
DP_INLINE int64_t dp_option_width(const struct dp_layers *p, int64_t layer, int64_t at) {
    const uint8_t kind = dp_header(p, layer)[at];
    const int64_t width = kind == 2 || kind == 28 ? 2 : kind == 3 ? 1 : kind == 8 ? 8 : 0;
    return dp_option_end(p, layer, at) - at == 2 + width ? width : 0;
}

DP_INLINE uint64_t dp_option_value(const struct dp_layers *p, int64_t layer, int64_t at) {
    uint64_t value = 0;
    for (int64_t i = 0, width = dp_option_width(p, layer, at); i < width; i++)
        value = value << 8 | dp_header(p, layer)[at + 2 + i];
    return value;
}

/* Whether Scapy would build all options up to this one as they are. Mood and AO lose bytes. */
DP_INLINE bool dp_options_are_sound(const struct dp_layers *p, int64_t layer, int64_t last) {
    const uint8_t *h = dp_header(p, layer);
    for (int64_t at = sizeof(struct dp_tcp), end; at <= last; at = end) {
        end = dp_option_end(p, layer, at);
        if (h[at] > 1 && (end - at < 2 || h[at + 1] != end - at || h[at] == 25 || h[at] == 29))
            return false;
    }
    return true;
}
