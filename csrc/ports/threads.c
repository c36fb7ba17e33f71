#include "ports/threads.h"
#include "ports/driver.h"
#include "ports/live.h"
#include "ports/signals.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* Workers wait no longer for one that does not end its batch. */
#define PATIENCE (100 * DP_MILLISECOND)

struct job {
    struct dp_step *steps;
    size_t count;
    uint32_t workers;
    bool running, done;
    uint64_t since; /* when a worker first stood still for it */
};

struct thread {
    _Alignas(64) uint64_t entered;
    struct dp_threads *all;
    struct dp_worker *worker;
    pthread_t id;
    int wake; /* an eventfd */
    bool started;
};

struct dp_threads {
    size_t count;
    int news;
    pthread_mutex_t mutex; /* guards all below */
    pthread_cond_t changed;
    uint32_t awake, reserved; /* bits, by worker: at work, and needed by a job */
    bool stopping;
    uint64_t longest_pause;
    struct job *jobs[DP_MAX_WORKERS]; /* by worker */
    struct thread each[DP_MAX_WORKERS];
};

static struct timespec in(clockid_t clock, uint64_t nanoseconds) {
    struct timespec now;
    clock_gettime(clock, &now);
    nanoseconds += (uint64_t)now.tv_nsec;
    return (struct timespec){now.tv_sec + (time_t)(nanoseconds / DP_SECOND),
                             (long)(nanoseconds % DP_SECOND)};
}

static void wait_a_while(struct dp_threads *threads) {
    struct timespec until = in(CLOCK_MONOTONIC, PATIENCE);
    pthread_cond_timedwait(&threads->changed, &threads->mutex, &until);
}

static void wake(struct dp_threads *threads, uint32_t workers) {
    for (; workers; workers &= workers - 1)
        eventfd_write(threads->each[__builtin_ctz(workers)].wake, 1);
}

static void pass_news(struct dp_threads *threads, struct dp_worker *worker) {
    wake(threads, worker->posted);
    worker->posted = 0;
    if (worker->calling)
        eventfd_write(threads->news, 1);
    worker->calling = false;
}

static void begin_pass(struct thread *thread) {
    thread->worker->now = dp_clock();
    __atomic_store_n(&thread->entered, thread->worker->now, __ATOMIC_RELAXED);
    __atomic_fetch_add(&thread->worker->passes, 1, __ATOMIC_SEQ_CST);
}

static void end_pass(struct thread *thread) {
    pass_news(thread->all, thread->worker);
    __atomic_fetch_add(&thread->worker->passes, 1, __ATOMIC_SEQ_CST);
    __atomic_store_n(&thread->entered, 0, __ATOMIC_RELAXED);
}

/* Called with the mutex, which it lets go meanwhile. */
static void run(struct dp_threads *threads, struct job *job) {
    uint32_t workers = job->workers;
    uint64_t since = job->since ? job->since : dp_clock();
    job->running = true;
    pthread_mutex_unlock(&threads->mutex);
    for (uint32_t left = workers; left; left &= left - 1)
        begin_pass(&threads->each[__builtin_ctz(left)]);
    dp_run_steps(job->steps, job->count);
    for (uint32_t left = workers; left; left &= left - 1) {
        struct thread *thread = &threads->each[__builtin_ctz(left)];
        dp_run(thread->worker);
        end_pass(thread);
    }
    wake(threads, workers); /* their timers or ports may have changed */
    uint64_t pause = dp_clock() - since;
    pthread_mutex_lock(&threads->mutex);
    threads->longest_pause = pause > threads->longest_pause ? pause : threads->longest_pause;
    job->done = true;
    for (uint32_t left = workers; left; left &= left - 1)
        threads->jobs[__builtin_ctz(left)] = NULL;
    threads->reserved &= ~workers;
    pthread_cond_broadcast(&threads->changed);
}

uint64_t dp_threads_busy_for(const struct dp_threads *threads, size_t index) {
    uint64_t entered = __atomic_load_n(&threads->each[index].entered, __ATOMIC_RELAXED);
    uint64_t now = dp_clock();
    return entered && now > entered ? now - entered : 0;
}

static bool has_stalled(const struct dp_threads *threads, uint32_t workers) {
    for (workers &= threads->awake; workers; workers &= workers - 1)
        if (dp_threads_busy_for(threads, (size_t)__builtin_ctz(workers)) > PATIENCE)
            return true;
    return false;
}

bool dp_threads_enter(struct dp_threads *threads, struct dp_worker *worker) {
    pthread_mutex_lock(&threads->mutex);
    for (struct job *job; (job = threads->jobs[worker->index]) && !threads->stopping &&
                          (job->running || !has_stalled(threads, job->workers));) {
        job->since = job->since ? job->since : dp_clock();
        wait_a_while(threads);
    }
    bool goes_on = !threads->stopping;
    if (goes_on) {
        threads->awake |= 1u << worker->index;
        begin_pass(&threads->each[worker->index]);
    }
    pthread_mutex_unlock(&threads->mutex);
    return goes_on;
}

void dp_threads_leave(struct dp_threads *threads, struct dp_worker *worker) {
    end_pass(&threads->each[worker->index]);
    pthread_mutex_lock(&threads->mutex);
    threads->awake &= ~(1u << worker->index);
    struct job *job = threads->jobs[worker->index];
    if (job && !(job->workers & threads->awake))
        run(threads, job);
    pthread_mutex_unlock(&threads->mutex);
}

bool dp_threads_run(struct dp_threads *threads, uint32_t workers, struct dp_step *steps,
                    size_t count) {
    struct job job = {.steps = steps, .count = count, .workers = workers};
    pthread_mutex_lock(&threads->mutex);
    while (threads->reserved & workers)
        wait_a_while(threads);
    threads->reserved |= workers;
    for (uint32_t left = workers; left; left &= left - 1)
        threads->jobs[__builtin_ctz(left)] = &job;
    if (!(workers & threads->awake))
        run(threads, &job);
    while (!job.done && (job.running || !threads->stopping || !has_stalled(threads, workers)))
        wait_a_while(threads);
    if (!job.done) {
        for (uint32_t left = workers; left; left &= left - 1)
            threads->jobs[__builtin_ctz(left)] = NULL;
        threads->reserved &= ~workers;
    }
    pthread_mutex_unlock(&threads->mutex);
    return job.done;
}

uint64_t dp_threads_longest_pause(struct dp_threads *threads) {
    pthread_mutex_lock(&threads->mutex);
    uint64_t longest = threads->longest_pause;
    threads->longest_pause = 0;
    pthread_mutex_unlock(&threads->mutex);
    return longest;
}

static void *work(void *argument) {
    struct thread *thread = argument;
    struct dp_crash_watch watch;
    struct dp_poll poll = {0};
    dp_crash_watch_start(&watch, thread->worker);
    while (dp_threads_enter(thread->all, thread->worker)) {
        dp_live_pass(thread->worker, &poll);
        dp_threads_leave(thread->all, thread->worker);
        dp_live_sleep(&poll, thread->wake);
    }
    dp_crash_watch_end(&watch);
    return NULL;
}

static int start(struct thread *thread, const int *cpu) {
    pthread_attr_t attributes;
    int error = pthread_attr_init(&attributes);
    if (error)
        return error;
    if (cpu) {
        cpu_set_t set[65536 / CPU_SETSIZE] = {0};
        CPU_SET_S((size_t)*cpu, sizeof set, set);
        error = pthread_attr_setaffinity_np(&attributes, sizeof set, set);
    }
    if (!error && !(error = pthread_create(&thread->id, &attributes, work, thread))) {
        char name[16];
        snprintf(name, sizeof name, "dataplane-%u", thread->worker->index % DP_MAX_WORKERS);
        pthread_setname_np(thread->id, name);
        thread->started = true;
    }
    pthread_attr_destroy(&attributes);
    return error;
}

int dp_threads_start(struct dp_threads *threads, const int *cpus) {
    /* Signals from outside go to threads that can act on them. */
    sigset_t outside, former;
    sigemptyset(&outside);
    for (const int *number = (const int[]){SIGINT, SIGTERM, SIGHUP, SIGALRM, 0}; *number; number++)
        sigaddset(&outside, *number);
    pthread_sigmask(SIG_BLOCK, &outside, &former);
    int error = 0;
    for (size_t i = 0; i < threads->count && !error; i++)
        error = start(&threads->each[i], cpus ? cpus + i : NULL);
    pthread_sigmask(SIG_SETMASK, &former, NULL);
    return error;
}

bool dp_threads_stop(struct dp_threads *threads, uint64_t patience) {
    pthread_mutex_lock(&threads->mutex);
    threads->stopping = true;
    pthread_cond_broadcast(&threads->changed);
    pthread_mutex_unlock(&threads->mutex);
    wake(threads, (uint32_t)((UINT64_C(1) << threads->count) - 1));
    struct timespec until = in(CLOCK_REALTIME, patience);
    bool all = true;
    for (struct thread *thread = threads->each; thread < threads->each + threads->count; thread++) {
        thread->started = thread->started && pthread_timedjoin_np(thread->id, NULL, &until);
        all &= !thread->started;
    }
    return all;
}

struct dp_threads *dp_threads_new(struct dp_worker **workers, size_t count, int news) {
    struct dp_threads *threads = aligned_alloc(_Alignof(struct dp_threads), sizeof *threads);
    if (!threads)
        return NULL;
    *threads = (struct dp_threads){.news = news, .mutex = PTHREAD_MUTEX_INITIALIZER};
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&threads->changed, &monotonic);
    pthread_condattr_destroy(&monotonic);
    for (; threads->count < count; threads->count++) {
        int fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
        if (fd < 0) {
            dp_threads_free(threads);
            return NULL;
        }
        threads->each[threads->count] =
            (struct thread){.all = threads, .worker = workers[threads->count], .wake = fd};
    }
    return threads;
}

void dp_threads_close(struct dp_threads *threads) {
    for (struct thread *thread = threads->each; thread < threads->each + threads->count; thread++) {
        if (thread->wake >= 0)
            close(thread->wake);
        thread->wake = -1;
    }
    threads->news = -1;
}

void dp_threads_free(struct dp_threads *threads) {
    dp_threads_close(threads);
    pthread_cond_destroy(&threads->changed);
    free(threads);
}
