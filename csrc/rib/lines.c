#include "rib/lines.h"

/* A spelling that is not 0 has these, and a bit for each group that is padded to four digits. */
enum {
    GAP_START = 8, /* 4 bits each: the first group that `::` stands for, and how many */
    GAP_SIZE = 12,
    OWN_GAP = 1 << 16,
    UPPER_CASE = 1 << 17,
    NO_LENGTH = 1 << 18,
};

static unsigned group_of(const struct dp_prefix *prefix, unsigned index) {
    return (index < 4 ? prefix->high : prefix->low) >> (48 - index % 4 * 16) & 0xffff;
}

/* RFC 5952 section 4.2 */
static uint32_t usual_gap(const struct dp_prefix *prefix) {
    uint32_t start = 0, size = 0;
    for (uint32_t i = 0, run = 0; i < 8; i++) {
        run = group_of(prefix, i) ? 0 : run + 1;
        if (run > size && run > 1)
            start = i + 1 - (size = run);
    }
    return start << GAP_START | size << GAP_SIZE;
}

static char *put_number(char *at, unsigned number, unsigned base, unsigned width, bool upper) {
    char digits[4];
    unsigned count = 0;
    for (; number || count < width; number /= base)
        digits[count++] = (upper ? "0123456789ABCDEF" : "0123456789abcdef")[number % base];
    while (count)
        *at++ = digits[--count];
    return at;
}

size_t dp_spell_prefix(const struct dp_prefix *prefix, unsigned version, uint32_t spelling,
                       char text[DP_PREFIX_TEXT]) {
    char *at = text;
    for (unsigned i = 0; version == 4 && i < 4; i++) {
        at = put_number(at, prefix->high >> (56 - 8 * i) & 0xff, 10, 1, false);
        if (i < 3)
            *at++ = '.';
    }
    uint32_t gap = spelling & OWN_GAP || version == 4 ? spelling : usual_gap(prefix);
    unsigned start = gap >> GAP_START & 15, end = start + (gap >> GAP_SIZE & 15);
    for (unsigned i = 0; version == 6 && i < 8; i++) {
        if (i == start && end > start) {
            at = mempcpy(at, "::", 2);
            i = end - 1;
            continue;
        }
        if (i && (i != end || end == start))
            *at++ = ':';
        at = put_number(at, group_of(prefix, i), 16, spelling >> i & 1 ? 4 : 1,
                        spelling & UPPER_CASE);
    }
    if (!(spelling & NO_LENGTH)) {
        *at++ = '/';
        at = put_number(at, prefix->length, 10, 1, false);
    }
    return (size_t)(at - text);
}

static int digit_of(char letter) {
    return letter >= '0' && letter <= '9'                 ? letter - '0'
           : (letter | 32) >= 'a' && (letter | 32) <= 'f' ? (letter | 32) - 'a' + 10
                                                          : -1;
}

/* It is lenient, because a word counts as read only if spelling the result gives it back. */
static bool read_prefix(const char *word, const char *end, struct dp_line *line) {
    const char *slash = memchr(word, '/', (size_t)(end - word)), *stop = slash ? slash : end;
    unsigned version = memchr(word, ':', (size_t)(stop - word)) ? 6 : 4;
    unsigned parts[8] = {0}, count = 0, gap = 8, padded = 0, length = 0;
    uint32_t spelling = slash ? 0 : NO_LENGTH;
    for (const char *at = word; at < stop && count < 8; at++) {
        const char *first = at;
        for (; at < stop && digit_of(*at) >= 0; at++) {
            parts[count] = parts[count] * (version == 6 ? 16 : 10) + (unsigned)digit_of(*at);
            spelling |= *at >= 'A' && *at <= 'F' ? UPPER_CASE : 0;
        }
        if (at == first)
            gap = count;
        else
            padded |= (unsigned)(at - first > 1 && *first == '0') << count++;
    }
    for (const char *at = stop + 1; at < end; at++)
        length = length * 10 + (unsigned)(*at - '0');
    unsigned most = version == 6 ? 128 : 32;
    struct dp_prefix prefix = {.length = slash ? length : most};
    for (unsigned i = 0; i < count; i++) {
        unsigned place = i < gap ? i : i + 8 - count;
        if (version == 4)
            prefix.high |= (uint64_t)(parts[i] & 0xff) << (56 - 8 * i);
        else
            *(place < 4 ? &prefix.high : &prefix.low) |= (uint64_t)(parts[i] & 0xffff)
                                                         << (48 - place % 4 * 16);
        spelling |= (padded >> i & 1) << place;
    }
    uint32_t own = gap < 8 ? gap << GAP_START | (8 - count) << GAP_SIZE : 0;
    if (version == 6 && own != usual_gap(&prefix))
        spelling |= own | OWN_GAP;
    char text[DP_PREFIX_TEXT];
    if (prefix.length > most || prefix.high & ~dp_top_bits(prefix.length) ||
        prefix.low & ~dp_top_bits(prefix.length > 64 ? prefix.length - 64 : 0) ||
        dp_spell_prefix(&prefix, version, spelling, text) != (size_t)(end - word) ||
        memcmp(text, word, (size_t)(end - word)))
        return false;
    /* Link-local and multicast prefixes have rules of their own. */
    if (version == 6 && prefix.high >> 57 == 0x7f)
        return false;
    *line = (struct dp_line){prefix.high, prefix.low, (uint8_t)prefix.length, (uint8_t)version,
                             spelling};
    return true;
}

static bool is_space(char letter) { return letter == ' ' || letter == '\t' || letter == '\n'; }

size_t dp_split_lines(const char *text, size_t size, struct dp_line *lines, char *rest) {
    char *out = rest;
    for (const char *end, *stop = text + size;
         text < stop && (end = memchr(text, '\n', (size_t)(stop - text))); text = end + 1) {
        /* The prefix is the first word with a colon or a dot. */
        const char *word = text, *behind;
        while (word < end && *word != ':' && *word != '.')
            word++;
        for (behind = word; !is_space(*behind);)
            behind++;
        while (word > text && !is_space(word[-1]))
            word--;
        *lines = (struct dp_line){0};
        bool has_prefix = behind - word < DP_PREFIX_TEXT &&
                          !memchr(text, 0, (size_t)(end - text)) &&
                          read_prefix(word, behind, lines);
        *out++ = (char)('0' + lines++->version);
        if (has_prefix) {
            out = mempcpy(mempcpy(out, text, (size_t)(word - text)), "", 1);
            out = mempcpy(out, behind, (size_t)(end - behind));
        }
        *out++ = '\n';
    }
    return (size_t)(out - rest);
}
