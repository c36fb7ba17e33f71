#include "core/timer.h"

static void put(struct dp_timers *timers, struct dp_timer *timer, size_t place) {
    timers->heap[place] = timer;
    timer->place = place;
}

static void settle(struct dp_timers *timers, struct dp_timer *timer, size_t place) {
    struct dp_timer **heap = timers->heap;
    for (; place > 1 && heap[place / 2]->deadline > timer->deadline; place /= 2)
        put(timers, heap[place / 2], place);
    for (size_t child; (child = 2 * place) <= timers->count; place = child) {
        if (child < timers->count && heap[child + 1]->deadline < heap[child]->deadline)
            child++;
        if (heap[child]->deadline >= timer->deadline)
            break;
        put(timers, heap[child], place);
    }
    put(timers, timer, place);
}

bool dp_timer_set(struct dp_timers *timers, struct dp_timer *timer, uint64_t deadline) {
    if (!timer->place && timers->count == timers->capacity)
        return false;
    timer->deadline = deadline;
    settle(timers, timer, timer->place ? timer->place : ++timers->count);
    return true;
}

void dp_timer_stop(struct dp_timers *timers, struct dp_timer *timer) {
    if (!timer->place)
        return;
    struct dp_timer *last = timers->heap[timers->count--];
    if (last != timer)
        settle(timers, last, timer->place);
    timer->place = 0;
}
