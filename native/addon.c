// The addon's entry. src/base/addon.ts describes each function.
#include "addon.h"

void export_function(napi_env env, napi_value exports, const char *name, napi_callback function) {
  napi_value value;
  if (napi_create_function(env, name, NAPI_AUTO_LENGTH, function, NULL, &value) == napi_ok) {
    napi_set_named_property(env, exports, name, value);
  }
}

NAPI_MODULE_INIT() {
  export_cache(env, exports);
  export_cipher(env, exports);
  export_file(env, exports);
  return exports;
}
