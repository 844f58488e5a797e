// Bulk calls into the OpenSSL that Node carries, with contexts that are keyed once. Its functions are looked up at
// run time, since Electron does not export them; without them the addon has no `cipher`.
#include "addon.h"
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

// The sealed record of src/cipher/page-cipher.ts: stamp, tag, padding, ciphertext.
enum { PAGE_BYTES = 4096, TAG_AT = 16, TAG_BYTES = 16, BODY_AT = 64, RECORD_BYTES = 4160 };
enum { NONCE_BYTES = 12, CTRL_GET_TAG = 0x10, CTRL_SET_TAG = 0x11 };

static struct {
  void *(*create)(void);
  void (*destroy)(void *);
  int (*init)(void *, const void *, void *, const uint8_t *, const uint8_t *, int);
  int (*update)(void *, uint8_t *, int *, const uint8_t *, int);
  int (*final)(void *, uint8_t *, int *);
  int (*control)(void *, int, int, void *);
  const void *(*aes_256_gcm)(void);
  const void *(*aes_128_xts)(void);
  const void *(*aes_256_xts)(void);
  void (*clear_errors)(void);
  bool found;
} evp;

#define FIND(field, name) (*(void **)&evp.field = dlsym(RTLD_DEFAULT, name))

__attribute__((constructor)) static void find_openssl(void) {
  evp.found = FIND(create, "EVP_CIPHER_CTX_new") && FIND(destroy, "EVP_CIPHER_CTX_free") &&
              FIND(init, "EVP_CipherInit_ex") && FIND(update, "EVP_CipherUpdate") &&
              FIND(final, "EVP_CipherFinal_ex") && FIND(control, "EVP_CIPHER_CTX_ctrl") &&
              FIND(aes_256_gcm, "EVP_aes_256_gcm") && FIND(aes_128_xts, "EVP_aes_128_xts") &&
              FIND(aes_256_xts, "EVP_aes_256_xts") && FIND(clear_errors, "ERR_clear_error");
}

// GCM encrypts and decrypts on the first context. XTS needs a key schedule, and so a context, for each direction.
typedef struct {
  Kind kind;
  bool xts;
  void *contexts[2];
} Cipher;

static void wipe_cipher(Cipher *cipher) {
  for (int way = 0; way < 2; way++) {
    if (cipher->contexts[way] != NULL) evp.destroy(cipher->contexts[way]);
    cipher->contexts[way] = NULL;
  }
}

static void finalize_cipher(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  wipe_cipher(data);
  free(data);
}

static napi_value fail(napi_env env) {
  evp.clear_errors();
  napi_throw_error(env, NULL, "OpenSSL refused a cipher call");
  return NULL;
}

static napi_value create(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 2);
  size_t key_bytes;
  bool xts = size_at(&call, 0);
  uint8_t *key = bytes_at(&call, 1, &key_bytes);
  if (call.failed || !(key_bytes == 32 || (xts && key_bytes == 64))) return refuse(&call);
  const void *type = !xts ? evp.aes_256_gcm() : key_bytes == 32 ? evp.aes_128_xts() : evp.aes_256_xts();
  Cipher *cipher = calloc(1, sizeof *cipher);
  if (cipher == NULL) return fail(env);
  cipher->kind = KIND_CIPHER;
  cipher->xts = xts;
  bool ok = true;
  for (int way = 0; ok && way <= xts; way++) {
    ok = (cipher->contexts[way] = evp.create()) && evp.init(cipher->contexts[way], type, NULL, key, NULL, way) == 1;
  }
  napi_value result;
  if (ok && napi_create_external(env, cipher, finalize_cipher, NULL, &result) == napi_ok) return result;
  finalize_cipher(env, cipher, NULL);
  return fail(env);
}

static napi_value destroy(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 1);
  Cipher *cipher = external_at(&call, 0, KIND_CIPHER);
  if (call.failed) return refuse(&call);
  wipe_cipher(cipher);
  return NULL;
}

// The modes differ in how long an IV is, so one's context must not reach the other's calls.
static void *context_at(Call *call, int index, bool xts, bool way) {
  Cipher *cipher = external_at(call, index, KIND_CIPHER);
  if (!call->failed && cipher->xts == xts && cipher->contexts[way] != NULL) return cipher->contexts[way];
  call->failed = true;
  return NULL;
}

static void put_little_endian(uint8_t *target, uint64_t value) {
  for (int index = 0; index < 8; index++) target[index] = (uint8_t)(value >> 8 * index);
}

// Prefetches a whole page at once; the cipher alone would wait for memory line by line.
static void prefetch_page(const uint8_t *start) {
  for (size_t done = 0; done < PAGE_BYTES; done += 64) __builtin_prefetch(start + done);
}

// Output that fails its tag is wiped.
static bool gcm(void *context, bool seal, const uint8_t *nonce, const uint8_t *associated, size_t associated_bytes,
                const uint8_t *input, uint8_t *output, size_t length, uint8_t *tag) {
  int written;
  uint8_t nothing[TAG_BYTES];
  bool ok = evp.init(context, NULL, NULL, NULL, nonce, seal) == 1 &&
            (associated_bytes == 0 || evp.update(context, NULL, &written, associated, (int)associated_bytes) == 1) &&
            (length == 0 || evp.update(context, output, &written, input, (int)length) == 1) &&
            (seal || evp.control(context, CTRL_SET_TAG, TAG_BYTES, tag) == 1) &&
            evp.final(context, nothing, &written) == 1 &&
            (!seal || evp.control(context, CTRL_GET_TAG, TAG_BYTES, tag) == 1);
  if (ok) return true;
  if (length > 0) memset(output, 0, length);
  evp.clear_errors();
  return false;
}

static napi_value gcm_message(napi_env env, napi_callback_info info) {
  Call call;
  begin(&call, env, info, 7);
  void *context = context_at(&call, 0, false, 0);
  bool seal = size_at(&call, 1);
  size_t nonce_bytes, associated_bytes, input_bytes, output_bytes, tag_bytes;
  uint8_t *nonce = bytes_at(&call, 2, &nonce_bytes), *associated = bytes_at(&call, 3, &associated_bytes);
  uint8_t *input = bytes_at(&call, 4, &input_bytes), *output = bytes_at(&call, 5, &output_bytes);
  uint8_t *tag = bytes_at(&call, 6, &tag_bytes);
  if (call.failed || nonce_bytes != NONCE_BYTES || tag_bytes != TAG_BYTES || input_bytes != output_bytes ||
      input_bytes > INT32_MAX || associated_bytes > INT32_MAX) {
    return refuse(&call);
  }
  return number(env, gcm(context, seal, nonce, associated, associated_bytes, input, output, input_bytes, tag));
}

// Seals or opens consecutive pages whose counters are consecutive too, and returns how many succeeded.
static napi_value gcm_pages(napi_env env, napi_callback_info info, bool seal) {
  Call call;
  begin(&call, env, info, 8);
  void *context = context_at(&call, 0, false, 0);
  size_t page = size_at(&call, 1), counter = size_at(&call, 2), count = size_at(&call, 3), done = 0;
  uint8_t *plain = range_at(&call, 4, count * PAGE_BYTES), *record = range_at(&call, 6, count * RECORD_BYTES);
  if (call.failed || counter + count > UINT64_C(1) << 32) return refuse(&call);
  for (; done < count; done++, plain += PAGE_BYTES, record += RECORD_BYTES) {
    uint8_t nonce[NONCE_BYTES + 4] = {0}, associated[8], *body = record + BODY_AT;
    put_little_endian(nonce + 8, counter + done);
    put_little_endian(associated, page + done);
    uint8_t *input = seal ? plain : body, *output = seal ? body : plain;
    prefetch_page(input);
    if (!gcm(context, seal, nonce, associated, sizeof associated, input, output, PAGE_BYTES, record + TAG_AT)) break;
  }
  return seal && done < count ? fail(env) : number(env, (int32_t)done);
}

static napi_value seal_pages(napi_env env, napi_callback_info info) { return gcm_pages(env, info, true); }
static napi_value open_pages(napi_env env, napi_callback_info info) { return gcm_pages(env, info, false); }

static napi_value xts(napi_env env, napi_callback_info info, bool encrypt) {
  Call call;
  begin(&call, env, info, 8);
  void *context = context_at(&call, 0, true, encrypt);
  int64_t tweak = integer_at(&call, 1);
  size_t sector_bytes = size_at(&call, 2), length = size_at(&call, 3);
  uint8_t *input = range_at(&call, 4, length), *output = range_at(&call, 6, length);
  if (call.failed || sector_bytes < 512 || sector_bytes > PAGE_BYTES || length % sector_bytes) return refuse(&call);
  for (size_t done = 0; done < length; done += sector_bytes) {
    uint8_t iv[16] = {0};
    int written;
    put_little_endian(iv, (uint64_t)tweak + done / 512);
    if (sector_bytes == PAGE_BYTES) prefetch_page(input + done);
    if (evp.init(context, NULL, NULL, NULL, iv, encrypt) != 1 ||
        evp.update(context, output + done, &written, input + done, (int)sector_bytes) != 1) {
      return fail(env);
    }
  }
  return NULL;
}

static napi_value xts_encrypt(napi_env env, napi_callback_info info) { return xts(env, info, true); }
static napi_value xts_decrypt(napi_env env, napi_callback_info info) { return xts(env, info, false); }

void export_cipher(napi_env env, napi_value exports) {
  napi_value cipher;
  if (!evp.found || napi_create_object(env, &cipher) != napi_ok) return;
  export_function(env, cipher, "create", create);
  export_function(env, cipher, "destroy", destroy);
  export_function(env, cipher, "gcm", gcm_message);
  export_function(env, cipher, "sealPages", seal_pages);
  export_function(env, cipher, "openPages", open_pages);
  export_function(env, cipher, "xtsEncrypt", xts_encrypt);
  export_function(env, cipher, "xtsDecrypt", xts_decrypt);
  napi_set_named_property(env, exports, "cipher", cipher);
}
