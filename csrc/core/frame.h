/* Frames, and the counted pool that holds them. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    DP_BATCH = 256,
    /* Fits three 4096-bit bitstrings, and puts the Ethernet header, the IPv6 header and the ports
     * of a received frame in one cache line. */
    DP_HEADROOM = 1922,
    /* The part of the headroom that only ports use, for Ethernet, VLAN and virtio headers. */
    DP_LINK_ROOM = 32,
    /* An odd number of cache lines each, or the headers of a batch would fight for a few sets. */
    DP_SMALL_STRIDE = 3904,
    DP_SMALL_FRAME = DP_SMALL_STRIDE - DP_HEADROOM,
    DP_LARGE_STRIDE = 67648,
    DP_MAX_FRAME = 65600,
    /* BIG TCP, which ports cut up as it arrives: Linux's GSO_MAX_SIZE, and the link's headers. */
    DP_MAX_OVERSIZE = 524352,
    /* The pool starts with this many bytes that belong to no frame. */
    DP_SCRATCH = 4096,
    DP_NO_PORT = 65535,
};

enum dp_frame_flag {
    DP_TRACED = 0x001,
    DP_PARTIAL = 0x002,       /* the transport checksum is unfinished */
    DP_GSO = 0x004,           /* stands for several packets of gso_size payload bytes */
    DP_HOP_COUNTED = 0x008,   /* the hop limit already reflects this router */
    DP_OURS = 0x010,          /* this router is the source */
    DP_TO_GROUP = 0x020,      /* came in a broadcast or multicast frame */
    DP_FRAGMENT = 0x040,      /* any fragment */
    DP_LATE_FRAGMENT = 0x080, /* a fragment without the transport header */
    DP_MANY_ROUTES = 0x100,   /* more than one routing header has segments left */
    DP_INGRESS = 0x200,       /* at a port's ingress hook: data is the Ethernet header */
    DP_EGRESS = 0x400,        /* at a port's egress hook: likewise */
    DP_UNSENT = 0x800,        /* given back to its owner by a port */
    DP_UNWRAPPED = 0x1000,    /* came out of a tunnel, so not from a neighbour */
    DP_BRIDGED = 0x2000,      /* `outer` ends with the Ethernet header that it arrived with */
    DP_REPLICA = 0x4000,      /* one of many copies, which earn no error but Packet Too Big */
    DP_NOTED = 0x8000,
};

/* Behaviours see a frame from its network header on. Offsets count from `data`. */
struct dp_frame {
    uint8_t *data;
    union {
        struct dp_frame *next; /* for whoever holds the frame */
        uint64_t note;         /* with DP_NOTED: for the behaviour that it is handed over to */
    };
    uint32_t buffer; /* where its buffer starts in the pool */
    uint32_t length;
    uint32_t action; /* what it is queued for */
    uint32_t owner;  /* the action that gets it back if it cannot be sent, or 0 */
    uint16_t flags;
    uint16_t port; /* where it arrived, or DP_NO_PORT */
    uint16_t out_port;
    uint16_t ethertype;
    uint16_t transport; /* the first header that is not an extension header */
    uint16_t routing;   /* the first routing header with segments left, else the first, else 0 */
    uint16_t trace : 15;
    uint16_t remembered : 1; /* it has a `struct dp_original` */
    uint16_t table;          /* the routing table of its sender; 0 is the main one */
    /* What this router has added, so that an ICMP error can speak of the sender's packet. */
    uint16_t outer;    /* headers in front of it */
    uint16_t inserted; /* SRHs inside it */
    uint16_t grown;    /* anything else */
    uint16_t gso_size;
    uint16_t checksum_tail; /* bytes that the unfinished checksum covers; pushes leave it true */
    uint8_t checksum_offset;
    uint8_t gso_type;
    uint8_t protocol;    /* of the header at `transport` */
    uint8_t link_length; /* of the Ethernet header that it arrived with, or 0 if that is lost */
    uint8_t steps;
    /* At its first behaviour: a small IP packet as it came, with no flags, that may be forwarded.
     * That spares the behaviour a dozen tests. */
    bool fast_path;
};

/* What a packet was before plugins had it: see dp_remember_originals. */
struct dp_original {
    uint8_t transport[8];
    uint16_t ethertype;
    uint8_t protocol;
    bool has_transport;
    uint8_t addresses[32];
};

struct dp_queue {
    struct dp_frame **frames; /* has room for the whole pool */
    size_t count;
};

/* Frames held beyond their batch, oldest first. */
struct dp_list {
    struct dp_frame *first, *last;
    uint32_t count;
};

struct dp_pool {
    uint8_t *memory;
    size_t size;
    uint8_t *oversize;       /* room for one such frame */
    struct dp_frame *frames; /* the small ones, then the large ones */
    struct dp_original *originals;
    uint32_t small_count, large_count;
    struct dp_queue small, large; /* the free ones, as stacks so that warm buffers return first */
};

size_t dp_pool_in_use(const struct dp_pool *pool);

/* Gives the heap's free pages back to the kernel. */
void dp_trim_heap(void);

/* C only. */
#include <string.h>

#define dp_likely(condition) __builtin_expect(!!(condition), 1)
#define dp_unlikely(condition) __builtin_expect(!!(condition), 0)
#ifdef __OPTIMIZE__
#define DP_INLINE static inline __attribute__((always_inline))
#else
#define DP_INLINE static inline
#endif

/* Under ASan all that lies behind a frame's end is poisoned. Not every clang defines the first
 * macro, so scripts/fuzz defines the second. */
#if defined __SANITIZE_ADDRESS__ || defined DP_FUZZING
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)(address), (void)(size))
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)(address), (void)(size))
#endif

_Static_assert(sizeof(struct dp_frame) == 64, "a frame's description fills one cache line");

bool dp_pool_init(struct dp_pool *pool, uint32_t small_count, uint32_t large_count);
void dp_pool_destroy(struct dp_pool *pool);

/* Zeroed memory that is backed when first touched, by huge pages where they are granted. */
void *dp_pages(size_t size);
void dp_free_pages(void *memory, size_t size);

DP_INLINE void dp_queue_add(struct dp_queue *queue, struct dp_frame *frame) {
    queue->frames[queue->count++] = frame;
}

DP_INLINE void dp_list_add(struct dp_list *list, struct dp_frame *frame) {
    *(list->count++ ? &list->last->next : &list->first) = frame;
    list->last = frame;
}

DP_INLINE struct dp_frame *dp_list_take(struct dp_list *list) {
    if (!list->count)
        return NULL;
    struct dp_frame *frame = list->first;
    list->first = --list->count ? frame->next : NULL;
    return frame;
}

/* Moves the frames of `front` ahead of those in `list`. */
DP_INLINE void dp_list_prepend(struct dp_list *list, struct dp_list *front) {
    if (!front->count)
        return;
    front->last->next = list->first;
    *list = (struct dp_list){front->first, list->count ? list->last : front->last,
                             list->count + front->count};
    *front = (struct dp_list){0};
}

DP_INLINE bool dp_is_large(const struct dp_pool *pool, const struct dp_frame *frame) {
    return frame >= pool->frames + pool->small_count;
}

DP_INLINE size_t dp_stride(const struct dp_pool *pool, const struct dp_frame *frame) {
    return dp_is_large(pool, frame) ? DP_LARGE_STRIDE : DP_SMALL_STRIDE;
}

DP_INLINE struct dp_original *dp_original_of(const struct dp_pool *pool,
                                             const struct dp_frame *frame) {
    return &pool->originals[frame->buffer / DP_SMALL_STRIDE];
}

DP_INLINE struct dp_frame *dp_pool_take(struct dp_pool *pool, size_t length) {
    struct dp_queue *stack = length <= DP_SMALL_FRAME ? &pool->small : &pool->large;
    if (dp_unlikely(!stack->count || length > DP_MAX_FRAME))
        return NULL;
    struct dp_frame *frame = stack->frames[--stack->count];
    uint32_t buffer = frame->buffer;
    *frame = (struct dp_frame){.data = pool->memory + buffer + DP_HEADROOM,
                               .buffer = buffer,
                               .length = (uint32_t)length,
                               .port = DP_NO_PORT};
    ASAN_POISON_MEMORY_REGION(pool->memory + buffer, dp_stride(pool, frame));
    ASAN_UNPOISON_MEMORY_REGION(pool->memory + buffer, DP_HEADROOM + length);
    return frame;
}

/* Lets the fuzzers see a frame that is used after its end, or ended twice. */
DP_INLINE void dp_poison(const struct dp_pool *pool, const struct dp_frame *frame) {
#ifdef DP_FUZZING
    (void)*(volatile uint8_t *)(pool->memory + frame->buffer);
    ASAN_POISON_MEMORY_REGION(pool->memory + frame->buffer, dp_stride(pool, frame));
#else
    (void)pool, (void)frame;
#endif
}

DP_INLINE void dp_pool_give(struct dp_pool *pool, struct dp_frame *frame) {
    dp_poison(pool, frame);
    dp_queue_add(dp_is_large(pool, frame) ? &pool->large : &pool->small, frame);
}

/* Grows a frame at the front. Ask dp_has_room first. */
DP_INLINE void *dp_push(struct dp_frame *frame, size_t size) {
    frame->length += (uint32_t)size;
    return frame->data -= size;
}

DP_INLINE void dp_pull(struct dp_frame *frame, size_t size) {
    frame->length -= (uint32_t)size;
    frame->data += size;
}
