#include "config.h"

#include "base/latch.h"

#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/util.h"
#include "base/wait.h"

/* A latch is usually held for one copy of a page, which is shorter than a sleep. */
#define SPINS 200

void latch_wait(struct latch *latch, uint32_t busy)
{
    for (unsigned spin = 0; spin < SPINS; spin++) {
        if ((atomic_load_explicit(&latch->word, memory_order_relaxed) & busy) == 0) {
            return;
        }
        relax_processor();
    }
    wait_announce();

    uint32_t word = atomic_load(&latch->word);
    if ((word & busy) != 0 &&
        atomic_compare_exchange_strong(&latch->word, &word, word | LATCH_SLEEPERS)) {
        syscall(SYS_futex, &latch->word, FUTEX_WAIT_PRIVATE, word | LATCH_SLEEPERS, NULL);
    }
}

void latch_wake(struct latch *latch)
{
    atomic_fetch_and(&latch->word, ~LATCH_SLEEPERS);
    syscall(SYS_futex, &latch->word, FUTEX_WAKE_PRIVATE, INT_MAX);
}
