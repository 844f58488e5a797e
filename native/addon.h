// Argument handling shared by the addon's files. Every range is checked here, so a mistake in JavaScript throws.
#ifndef PAGESEAL_ADDON_H
#define PAGESEAL_ADDON_H

#include <node_api.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// glibc 2.34 gave dlsym a new symbol version. The old one lets a prebuilt addon load wherever Node itself does.
#if defined(__GLIBC__) && defined(__x86_64__) && defined(__LP64__)
__asm__(".symver dlsym, dlsym@GLIBC_2.2.5");
#endif

#define MAX_ARGUMENTS 8

typedef struct {
  napi_env env;
  napi_value values[MAX_ARGUMENTS];
  bool failed;
} Call;

// The first field of every structure that JavaScript holds as an external.
typedef enum { KIND_MAPPING = 0x70736d61, KIND_CIPHER = 0x70736369 } Kind;

static inline void begin(Call *call, napi_env env, napi_callback_info info, size_t count) {
  call->env = env;
  call->failed = napi_get_cb_info(env, info, &count, call->values, NULL, NULL) != napi_ok;
}

// Read as a double, since Node-API's own conversion turns NaN and the infinities into zero.
static inline int64_t integer_at(Call *call, int index) {
  double value = 0;
  bool fits = napi_get_value_double(call->env, call->values[index], &value) == napi_ok && value > -0x1p63 &&
              value < 0x1p63;
  if (fits && (double)(int64_t)value == value) return (int64_t)value;
  call->failed = true;
  return 0;
}

// A count or an offset. The bound keeps products and sums of these from overflowing.
static inline size_t size_at(Call *call, int index) {
  int64_t value = integer_at(call, index);
  if (value >= 0 && value <= INT64_C(1) << 48) return (size_t)value;
  call->failed = true;
  return 0;
}

static inline uint8_t *bytes_at(Call *call, int index, size_t *length) {
  void *data = NULL;
  *length = 0;
  if (napi_get_typedarray_info(call->env, call->values[index], NULL, length, &data, NULL, NULL) != napi_ok) {
    call->failed = true;
  }
  return data;
}

// `length` bytes of the array at `index`, from the start given by the argument after it.
static inline uint8_t *range_at(Call *call, int index, size_t length) {
  size_t available;
  uint8_t *data = bytes_at(call, index, &available);
  size_t start = size_at(call, index + 1);
  if (start + length > available) call->failed = true;
  return call->failed || data == NULL ? NULL : data + start;
}

static inline void *external_at(Call *call, int index, Kind kind) {
  void *data = NULL;
  if (napi_get_value_external(call->env, call->values[index], &data) != napi_ok || !data || *(Kind *)data != kind) {
    call->failed = true;
  }
  return data;
}

static inline napi_value refuse(Call *call) {
  napi_throw_range_error(call->env, NULL, "The pageseal addon was given a wrong argument");
  return NULL;
}

static inline napi_value number(napi_env env, int32_t value) {
  napi_value result = NULL;
  napi_create_int32(env, value, &result);
  return result;
}

void export_function(napi_env env, napi_value exports, const char *name, napi_callback function);
void export_cache(napi_env env, napi_value exports);
void export_cipher(napi_env env, napi_value exports);
void export_file(napi_env env, napi_value exports);

#endif
