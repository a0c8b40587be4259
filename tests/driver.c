// A libcuda.so.1 that only notes what it is asked, for the real cuda.bindings to call.
#include <stdio.h>
#include <string.h>

char calls[4096];
static __thread long context;
#define NOTE(...) (sprintf(calls + strlen(calls), __VA_ARGS__), 0)

static int succeed() { return 0; }
static int get_device(int* device, int index) { return *device = 100 + index, 0; }
static int retain(long* found, int device) { return *found = device, 0; }
static int push(long given) { return context = given, 0; }
static int pop(long* found) { return *found = context, context = 0; }

static int attribute(int* value, int which, int device) {
  const int values[][2] = {{75, 9}, {76, 0}, {16, 132}, {97, 232448}, {38, 52428800}};
  for (int n = 0; n < 5; ++n) if (values[n][0] == which) return *value = values[n][1], 0;
  return 1;
}
static int load(long* module, const char* image) {
  return *module = 7, NOTE("load %.3s in %ld\n", image + 1, context);
}
static int get_function(long* function, long module, const char* name) {
  return *function = module + 1, NOTE("get %s\n", name);
}
static int set_attribute(long function, int which, int value) {
  return NOTE("set %ld %d %d\n", function, which, value);
}
static int occupancy(int* blocks, long function, int threads, size_t shared) {
  return *blocks = 512 / threads, 0;
}
static int launch(long function, unsigned x, unsigned y, unsigned z, unsigned threads, unsigned b,
                  unsigned c, unsigned shared, long stream, long** arguments) {
  if (x == 13) return 2;  // out of memory
  return NOTE("launch %ld, %u of %u, %u bytes, on %ld in %ld, with %ld %g\n", function, x * y * z,
              threads * b * c, shared, stream, context, arguments[0][0], ((double*)*arguments)[1]);
}
static int launch_together(long function, unsigned x, unsigned y, unsigned z, unsigned a, unsigned b,
                           unsigned c, unsigned shared, long stream, long** arguments) {
  return NOTE("cooperative "), launch(function, x, y, z, a, b, c, shared, stream, arguments);
}

int cuGetProcAddress_v2(const char* name, void** found, int version, long flags, int* status) {
  const struct { const char* name; void* function; } known[] = {
      {"cuInit", succeed}, {"cuDeviceGet", get_device}, {"cuDevicePrimaryCtxRetain", retain},
      {"cuCtxPushCurrent", push}, {"cuCtxPopCurrent", pop}, {"cuDeviceGetAttribute", attribute},
      {"cuModuleLoadData", load}, {"cuModuleGetFunction", get_function},
      {"cuFuncSetAttribute", set_attribute}, {"cuLaunchKernel", launch},
      {"cuOccupancyMaxActiveBlocksPerMultiprocessor", occupancy},
      {"cuLaunchCooperativeKernel", launch_together}};
  *found = 0;
  for (int n = 0; n < sizeof known / sizeof *known; ++n) {
    if (!strcmp(name, known[n].name)) *found = known[n].function;
  }
  return 0;
}
