// Preloaded into one node, this makes the kernel seem as it would on another machine. What it stands in for cannot be
// set for one network namespace, and a test must leave the rest of the machine alone.
//
//   WEATHER_BUFFER=BYTES   socket buffers are cut down to this, as by net.core.rmem_max and net.core.wmem_max
//   WEATHER_NO_SEGMENTS=1  a send that asks for UDP segmentation fails with EIO, as on a card that has no offload
//   WEATHER_SLEPT=FILE     the monotonic clock has missed as many seconds as the 64-bit number in FILE says
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <netinet/udp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) static __typeof__(name) *real; if (!real) real = dlsym(RTLD_NEXT, #name)

static const int64_t none;
static const volatile int64_t *slept = &none;

__attribute__((constructor)) static void map_slept(void) {
    const char *path = getenv("WEATHER_SLEPT");
    if (path && (slept = mmap(NULL, sizeof none, PROT_READ, MAP_SHARED, open(path, O_RDONLY), 0)) == MAP_FAILED) abort();
}

int setsockopt(int socket, int level, int name, const void *value, socklen_t size) {
    REAL(setsockopt);
    const char *limit = getenv("WEATHER_BUFFER");
    int most = limit ? atoi(limit) : 0;
    if (most && level == SOL_SOCKET && (name == SO_RCVBUF || name == SO_SNDBUF) && *(const int *)value > most) {
        value = &most;
    }
    return real(socket, level, name, value, size);
}

ssize_t sendmsg(int socket, const struct msghdr *message, int flags) {
    REAL(sendmsg);
    for (struct cmsghdr *it = CMSG_FIRSTHDR(message); it; it = CMSG_NXTHDR((struct msghdr *)message, it)) {
        if (it->cmsg_level == SOL_UDP && it->cmsg_type == UDP_SEGMENT && getenv("WEATHER_NO_SEGMENTS")) {
            fputs("the card refused to segment\n", stderr);
            errno = EIO;
            return -1;
        }
    }
    return real(socket, message, flags);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    REAL(clock_gettime);
    int64_t missed;
    int result;
    do { // The process may be put to sleep between the two readings.
        missed = *slept;
        result = real(clock, time);
    } while (missed != *slept);
    if (result == 0 && clock == CLOCK_MONOTONIC) time->tv_sec -= missed;
    return result;
}

// Rust's locks give the kernel their deadlines on the monotonic clock, so those get the missed time back.
long syscall(long number, ...) {
    REAL(syscall);
    long args[6];
    va_list list;
    va_start(list, number);
    for (int i = 0; i < 6; i++) args[i] = va_arg(list, long);
    va_end(list);
    struct timespec deadline;
    if (number == SYS_futex && (args[1] & ~FUTEX_PRIVATE_FLAG) == FUTEX_WAIT_BITSET && args[3]) {
        deadline = *(struct timespec *)args[3];
        deadline.tv_sec += *slept;
        args[3] = (long)&deadline;
    }
    return real(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}
