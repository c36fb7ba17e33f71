#include "core/frame.h"

#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>

enum { HUGE_PAGE = 2 << 20 };

void *dp_pages(size_t size) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    if (size >= HUGE_PAGE)
        madvise(memory, size, MADV_HUGEPAGE);
    return memory;
}

void dp_free_pages(void *memory, size_t size) {
    if (!memory)
        return;
    ASAN_UNPOISON_MEMORY_REGION(memory, size);
    munmap(memory, size);
}

static size_t descriptions_size(const struct dp_pool *pool) {
    return ((size_t)pool->small_count + pool->large_count) * sizeof(struct dp_frame);
}

bool dp_pool_init(struct dp_pool *pool, uint32_t small_count, uint32_t large_count) {
    size_t size =
        DP_SCRATCH + (size_t)small_count * DP_SMALL_STRIDE + (size_t)large_count * DP_LARGE_STRIDE;
    size += DP_SCRATCH; /* as far as an SRH that a plugin has spoilt can point */
    /* The kernel aligns a mapping to huge pages only if it is a whole number of them. */
    size = (size + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
    *pool = (struct dp_pool){.size = size, .small_count = small_count, .large_count = large_count};
    if (size > UINT32_MAX)
        return false;
    pool->memory = dp_pages(size);
    pool->oversize = dp_pages(DP_MAX_OVERSIZE);
    pool->frames = dp_pages(descriptions_size(pool));
    pool->originals = calloc(size / DP_SMALL_STRIDE, sizeof *pool->originals);
    pool->small.frames = calloc(small_count, sizeof(struct dp_frame *));
    pool->large.frames = calloc(large_count, sizeof(struct dp_frame *));
    if (!pool->memory || !pool->oversize || !pool->frames || !pool->originals ||
        !pool->small.frames || !pool->large.frames)
        return false;

    size_t offset = DP_SCRATCH;
    for (size_t i = 0; i < small_count + large_count; i++) {
        pool->frames[i].buffer = (uint32_t)offset;
        offset += dp_stride(pool, &pool->frames[i]);
    }
    for (size_t i = small_count + large_count; i--;)
        dp_pool_give(pool, &pool->frames[i]);
    return true;
}

void dp_pool_destroy(struct dp_pool *pool) {
    dp_free_pages(pool->memory, pool->size);
    free(pool->originals);
    dp_free_pages(pool->oversize, DP_MAX_OVERSIZE);
    dp_free_pages(pool->frames, descriptions_size(pool));
    free(pool->small.frames);
    free(pool->large.frames);
}

size_t dp_pool_in_use(const struct dp_pool *pool) {
    return pool->small_count + pool->large_count - pool->small.count - pool->large.count;
}

void dp_trim_heap(void) {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}
