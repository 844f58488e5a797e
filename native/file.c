// Locks, space reservation and mappings. A system call's failure is returned as its errno.
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#ifndef MAP_SYNC
#define MAP_SYNC 0x80000
#define MAP_SHARED_VALIDATE 0x03
#endif

#define MAX_MAPPINGS 32768

// The same numbers as `Sharing` in src/base/addon.ts.
enum { SHARED, SYNCHRONOUS, PRIVATE };

// A guard tells the signal handler of one mapping. It is taken by setting `start`, and is live once `length` is set.
typedef struct {
  _Atomic uintptr_t start;
  _Atomic size_t length;
  volatile uint8_t *faulted;
} Guard;

typedef struct {
  Kind kind;
  Guard *guard;
  napi_ref faulted;
} Mapping;

static Guard guards[MAX_MAPPINGS];
static uintptr_t system_page_bytes;
// The SIGBUS actions that our handler has replaced: the first one, and the most recent.
static struct sigaction first_action, latest_action;

// Gives a SIGBUS that is not ours to the action that would have had it.
static void forward(int number, siginfo_t *signal, void *context) {
  // A handler that was installed over ours may pass the signal back. It then goes on to the first action.
  static _Atomic(siginfo_t *) forwarding;
  struct sigaction action = atomic_exchange(&forwarding, signal) == signal ? first_action : latest_action;
  bool is_fault = signal->si_code > 0;
  if (action.sa_handler == SIG_DFL || (action.sa_handler == SIG_IGN && is_fault)) {
    sigaction(SIGBUS, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    raise(SIGBUS);
  } else if (action.sa_handler != SIG_IGN) {
    if (action.sa_flags & SA_SIGINFO) action.sa_sigaction(number, signal, context);
    else action.sa_handler(number);
  }
  forwarding = NULL;
}

// A read error, a file truncated by another program or a full copy-on-write file system raises SIGBUS. Put zeros in
// place of the page and raise the mapping's flag, which the medium turns into an error before it reports success.
static void on_bus_error(int number, siginfo_t *signal, void *context) {
  uintptr_t address = (uintptr_t)signal->si_addr;
  for (Guard *guard = guards; signal->si_code > 0 && guard < guards + MAX_MAPPINGS; guard++) {
    size_t length = guard->length;
    if (address - guard->start >= length) continue;
    *guard->faulted = 1;
    void *page = (void *)(address & -system_page_bytes);
    int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS;
    if (mmap(page, system_page_bytes, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED) return;
  }
  forward(number, signal, context);
}

// Puts our handler in front of whichever is installed now.
static void install_handler(void) {
  static atomic_flag busy = ATOMIC_FLAG_INIT;
  while (atomic_flag_test_and_set(&busy)) sched_yield();
  struct sigaction current;
  if (sigaction(SIGBUS, NULL, &current) == 0 && current.sa_sigaction != on_bus_error) {
    if (system_page_bytes == 0) first_action = current;
    system_page_bytes = (uintptr_t)sysconf(_SC_PAGESIZE);
    latest_action = current;
    struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
    // libuv's handler takes a lock, and expects that no other signal interrupts it.
    sigfillset(&action.sa_mask);
    sigaction(SIGBUS, &action, NULL);
  }
  atomic_flag_clear(&busy);
}

static napi_value catch_bus_errors(napi_env env, napi_callback_info info) {
  (void)env;
  (void)info;
  install_handler();
  return NULL;
}

static Guard *take_guard(void *start, size_t length, uint8_t *faulted) {
  install_handler();
  for (Guard *guard = guards; guard < guards + MAX_MAPPINGS; guard++) {
    uintptr_t unused = 0;
    if (!atomic_compare_exchange_strong(&guard->start, &unused, (uintptr_t)start)) continue;
    guard->faulted = faulted;
    guard->length = length;
    return guard;
  }
  return NULL;
}

static void release(napi_env env, Mapping *mapping) {
  Guard *guard = mapping->guard;
  if (guard == NULL) return;
  size_t length = atomic_exchange(&guard->length, 0);
  munmap((void *)guard->start, length);
  guard->start = 0;
  mapping->guard = NULL;
  if (mapping->faulted != NULL) napi_delete_reference(env, mapping->faulted);
}

static void finalize_mapping(napi_env env, void *data, void *hint) {
  (void)hint;
  release(env, data);
  free(data);
}

// Refuses a number too large for an int, which a cast could turn into some other file's descriptor.
static int descriptor_at(Call *call, int index) {
  size_t value = size_at(call, index);
  if (value > INT32_MAX) call->failed = true;
  return call->failed ? -1 : (int)value;
}

static napi_value map(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 6);
  int fd = descriptor_at(&call, 0);
  size_t offset = size_at(&call, 1), length = size_at(&call, 2), flag_bytes;
  int protection = size_at(&call, 3) ? PROT_READ | PROT_WRITE : PROT_READ;
  size_t sharing = size_at(&call, 4);
  int flags = sharing == PRIVATE ? MAP_PRIVATE : sharing == SYNCHRONOUS ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED;
  uint8_t *faulted = bytes_at(&call, 5, &flag_bytes);
  if (call.failed || flag_bytes == 0) return refuse(&call);

  void *start = mmap(NULL, length, protection, flags, fd, (off_t)offset);
  if (start == MAP_FAILED) return number(env, errno);
  madvise(start, length, MADV_DONTDUMP);
  Mapping *mapping = calloc(1, sizeof *mapping);
  if (mapping == NULL || (mapping->guard = take_guard(start, length, faulted)) == NULL) {
    munmap(start, length);
    free(mapping);
    return number(env, ENOMEM);
  }
  mapping->kind = KIND_MAPPING;
  napi_value result;
  if (napi_create_reference(env, call.values[5], 1, &mapping->faulted) != napi_ok ||
      napi_create_external(env, mapping, finalize_mapping, NULL, &result) != napi_ok) {
    finalize_mapping(env, mapping, NULL);
    return number(env, ENOMEM);
  }
  return result;
}

static napi_value unmap(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  Mapping *mapping = external_at(&call, 0, KIND_MAPPING);
  if (call.failed) return refuse(&call);
  release(env, mapping);
  return NULL;
}

// Undefined where the host refuses external buffers.
static napi_value external_buffer(napi_env env, void *start, size_t length) {
  napi_value result;
  return napi_create_external_arraybuffer(env, start, length, NULL, NULL, &result) == napi_ok ? result : NULL;
}

static napi_value expose(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 2);
  Mapping *mapping = external_at(&call, 0, KIND_MAPPING);
  size_t length = size_at(&call, 1);
  if (call.failed || mapping->guard == NULL || length > mapping->guard->length) return refuse(&call);
  return external_buffer(env, (void *)mapping->guard->start, length);
}

static napi_value alias(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 3);
  size_t length = size_at(&call, 2);
  uint8_t *start = range_at(&call, 0, length);
  return call.failed ? refuse(&call) : external_buffer(env, start, length);
}

static napi_value detach(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  return call.failed || napi_detach_arraybuffer(env, call.values[0]) != napi_ok ? refuse(&call) : NULL;
}

static napi_value advise_frames(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  size_t length, page_bytes = (size_t)sysconf(_SC_PAGESIZE);
  uint8_t *start = bytes_at(&call, 0, &length);
  if (call.failed) return refuse(&call);
  size_t skip = -(uintptr_t)start % page_bytes;
  if (length >= skip + page_bytes) {
    size_t whole = (length - skip) / page_bytes * page_bytes;
    madvise(start + skip, whole, MADV_HUGEPAGE);
    madvise(start + skip, whole, MADV_DONTDUMP);
  }
  return number(env, (int32_t)(-(uintptr_t)start % 4096));
}

// The system pages that lie wholly within the array read as zeros afterwards, and take no memory until they are written.
static napi_value discard_memory(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  size_t length, page_bytes = (size_t)sysconf(_SC_PAGESIZE);
  uint8_t *start = bytes_at(&call, 0, &length);
  if (call.failed) return refuse(&call);
  size_t skip = -(uintptr_t)start % page_bytes;
  if (length >= skip + page_bytes) madvise(start + skip, (length - skip) / page_bytes * page_bytes, MADV_DONTNEED);
  return NULL;
}

static napi_value lock(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 2);
  int fd = descriptor_at(&call, 0), operation = size_at(&call, 1) ? LOCK_EX : LOCK_SH;
  if (call.failed) return refuse(&call);
  return number(env, flock(fd, operation | LOCK_NB) == 0 ? 0 : errno);
}

static napi_value unlock(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  int fd = descriptor_at(&call, 0);
  if (call.failed) return refuse(&call);
  return number(env, flock(fd, LOCK_UN) == 0 ? 0 : errno);
}

// Flag n is a read lock on byte 2^62 + 2n. The gaps keep the kernel from joining neighbours. A count of 0 means all.
#define FLAGS_START (INT64_C(1) << 62)
#define MAX_FLAG (INT64_C(1) << 53)

static struct flock flags_at(Call *call, short type, int64_t count) {
  int64_t first = integer_at(call, 1);
  if (first < 0 || first > MAX_FLAG || count < 0 || count > MAX_FLAG) call->failed = true;
  if (call->failed) return (struct flock){0};
  return (struct flock){
      .l_type = type, .l_whence = SEEK_SET, .l_start = FLAGS_START + 2 * first, .l_len = count ? 2 * count - 1 : 0};
}

static napi_value raise_flag(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 2);
  int fd = descriptor_at(&call, 0);
  struct flock range = flags_at(&call, F_RDLCK, 1);
  if (call.failed) return refuse(&call);
  return number(env, fcntl(fd, F_OFD_SETLK, &range) == 0 ? 0 : errno);
}

static napi_value lower_flags(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 3);
  int fd = descriptor_at(&call, 0);
  struct flock range = flags_at(&call, F_UNLCK, integer_at(&call, 2));
  if (call.failed) return refuse(&call);
  return number(env, fcntl(fd, F_OFD_SETLK, &range) == 0 ? 0 : errno);
}

static napi_value find_flag(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 3);
  int fd = descriptor_at(&call, 0);
  struct flock range = flags_at(&call, F_WRLCK, integer_at(&call, 2));
  if (call.failed) return refuse(&call);
  int64_t found = -1;
  if (fcntl(fd, F_OFD_GETLK, &range) == 0 && range.l_type != F_UNLCK) {
    bool is_flag = range.l_len == 1 && range.l_start >= FLAGS_START && range.l_start % 2 == 0;
    found = is_flag ? (range.l_start - FLAGS_START) / 2 : -2;
  }
  napi_value result = NULL;
  napi_create_int64(env, found, &result);
  return result;
}

// This avoids fstat: once a file's timestamps have been read, Linux journals fresh ones at the next write.
static napi_value file_length(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  int fd = descriptor_at(&call, 0);
  if (call.failed) return refuse(&call);
  napi_value result = NULL;
  napi_create_int64(env, lseek(fd, 0, SEEK_END), &result);
  return result;
}

// Asks statx for the link count alone, to avoid reading timestamps. It is -1 where the system has no statx.
static napi_value link_count(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  int fd = descriptor_at(&call, 0);
  if (call.failed) return refuse(&call);
#ifdef STATX_NLINK
  struct statx status;
  if (statx(fd, "", AT_EMPTY_PATH, STATX_NLINK, &status) == 0 && (status.stx_mask & STATX_NLINK)) {
    return number(env, (int32_t)status.stx_nlink);
  }
#else
  (void)fd;
#endif
  return number(env, -1);
}

static napi_value sync_file_system(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  int fd = descriptor_at(&call, 0);
  if (call.failed) return refuse(&call);
  return number(env, syncfs(fd) == 0 ? 0 : errno);
}

static napi_value reserve(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 3);
  int fd = descriptor_at(&call, 0), result;
  size_t offset = size_at(&call, 1), length = size_at(&call, 2);
  if (call.failed) return refuse(&call);
  do {
    result = fallocate(fd, 0, (off_t)offset, (off_t)length) == 0 ? 0 : errno;
  } while (result == EINTR);
  return number(env, result);
}

static napi_value start_write_back(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  int fd = descriptor_at(&call, 0);
  if (call.failed) return refuse(&call);
  sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE);
  return NULL;
}

void export_file(napi_env env, napi_value exports) {
  export_function(env, exports, "map", map);
  export_function(env, exports, "unmap", unmap);
  export_function(env, exports, "expose", expose);
  export_function(env, exports, "alias", alias);
  export_function(env, exports, "detach", detach);
  export_function(env, exports, "adviseFrames", advise_frames);
  export_function(env, exports, "discardMemory", discard_memory);
  export_function(env, exports, "lock", lock);
  export_function(env, exports, "unlock", unlock);
  export_function(env, exports, "raiseFlag", raise_flag);
  export_function(env, exports, "lowerFlags", lower_flags);
  export_function(env, exports, "findFlag", find_flag);
  export_function(env, exports, "fileLength", file_length);
  export_function(env, exports, "linkCount", link_count);
  export_function(env, exports, "syncFileSystem", sync_file_system);
  export_function(env, exports, "catchBusErrors", catch_bus_errors);
  export_function(env, exports, "startWriteBack", start_write_back);
  export_function(env, exports, "reserve", reserve);
}
