// Copies, cache-line flushes and fences. The flush instruction is chosen by CPUID, never at build time.
#include "addon.h"
#include <string.h>

static napi_value copy(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 5);
  size_t length = size_at(&call, 4);
  uint8_t *source = range_at(&call, 0, length);
  uint8_t *target = range_at(&call, 2, length);
  if (call.failed) return refuse(&call);
  if (length > 0) memmove(target, source, length);
  return NULL;
}

// Prefetches the start of each memory page of a range, which fills the TLB and starts the hardware's own prefetcher.
static napi_value prefetch(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 3);
  size_t length = size_at(&call, 2);
  uint8_t *start = range_at(&call, 0, length);
  if (call.failed) return refuse(&call);
  for (uintptr_t at = (uintptr_t)start; at < (uintptr_t)start + length; at = (at | 4095) + 1) {
    for (uintptr_t line = at; line < at + 256; line += 64) __builtin_prefetch((void *)line);
  }
  return NULL;
}

#if defined(__x86_64__)
#include <cpuid.h>
#include <emmintrin.h>

#define LINE_BYTES 64

static enum { CLFLUSH, CLFLUSHOPT, CLWB } instruction;

__attribute__((constructor)) static void choose_instruction(void) {
  unsigned eax, ebx = 0, ecx, edx;
  __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx);
  instruction = ebx & bit_CLWB ? CLWB : ebx & bit_CLFLUSHOPT ? CLFLUSHOPT : CLFLUSH;
}

static void flush_lines(uint8_t *start, size_t length) {
  if (length == 0) return;
  for (uintptr_t line = (uintptr_t)start & -(uintptr_t)LINE_BYTES; line < (uintptr_t)start + length;
       line += LINE_BYTES) {
    if (instruction == CLWB) {
      __asm__ volatile("clwb (%0)" ::"r"(line) : "memory");
    } else if (instruction == CLFLUSHOPT) {
      __asm__ volatile("clflushopt (%0)" ::"r"(line) : "memory");
    } else {
      __asm__ volatile("clflush (%0)" ::"r"(line) : "memory");
    }
  }
}

static void copy_and_flush(uint8_t *target, const uint8_t *source, size_t length) {
  memmove(target, source, length);
  flush_lines(target, length);
}

// Whole lines bypass the cache. The ragged ends are stored and flushed, so that one fence covers everything.
static napi_value stream(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 5);
  size_t length = size_at(&call, 4);
  uint8_t *source = range_at(&call, 0, length);
  uint8_t *target = range_at(&call, 2, length);
  if (call.failed) return refuse(&call);
  if (length == 0) return NULL;
  size_t done = -(uintptr_t)target % LINE_BYTES;
  if (done > length) done = length;
  copy_and_flush(target, source, done);
  for (; done + LINE_BYTES <= length; done += LINE_BYTES) {
    const __m128i *from = (const __m128i *)(source + done);
    __m128i *to = (__m128i *)(target + done);
    __m128i a = _mm_loadu_si128(from), b = _mm_loadu_si128(from + 1);
    __m128i c = _mm_loadu_si128(from + 2), d = _mm_loadu_si128(from + 3);
    _mm_stream_si128(to, a);
    _mm_stream_si128(to + 1, b);
    _mm_stream_si128(to + 2, c);
    _mm_stream_si128(to + 3, d);
  }
  copy_and_flush(target + done, source + done, length - done);
  return NULL;
}

static napi_value flush(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 3);
  size_t length = size_at(&call, 2);
  uint8_t *start = range_at(&call, 0, length);
  if (call.failed) return refuse(&call);
  flush_lines(start, length);
  return NULL;
}

static napi_value fence(napi_env env, napi_callback_info info) {
  (void)env;
  (void)info;
  _mm_sfence();
  return NULL;
}
#endif

void export_cache(napi_env env, napi_value exports) {
  export_function(env, exports, "copy", copy);
  export_function(env, exports, "prefetch", prefetch);
#if defined(__x86_64__)
  napi_value cache;
  if (napi_create_object(env, &cache) != napi_ok) return;
  export_function(env, cache, "stream", stream);
  export_function(env, cache, "flush", flush);
  export_function(env, cache, "fence", fence);
  napi_set_named_property(env, exports, "cache", cache);
#endif
}
