// As much of libcuda as Triton asks for, with an H100's limits. A launch goes to `on_launch`.
#include <stddef.h>
#include <stdint.h>

enum { SUCCESS = 0, INVALID_VALUE = 1 };
enum { WARP_SIZE = 10, MULTIPROCESSORS = 16, SHARED_PER_SM = 81, SHARED_PER_BLOCK = 97 };
enum { MOST_THREADS = 0 };

// The first members of CUlaunchConfig.
typedef struct {
  unsigned grid[3], block[3], shared_bytes;
} Config;

void (*on_launch)(const Config*, void** parameters);

static int handle(void** result) {
  *result = (void*)1;
  return SUCCESS;
}

int cuLaunchKernelEx(const Config* config, void* function, void** parameters, void** extra) {
  if (config->grid[0] > INT32_MAX || config->grid[1] > 65535 || config->grid[2] > 65535)
    return INVALID_VALUE;
  if (on_launch) on_launch(config, parameters);
  return SUCCESS;
}

int cuDeviceGetAttribute(int* value, int attribute, int device) {
  switch (attribute) {
    case WARP_SIZE: *value = 32; break;
    case MULTIPROCESSORS: *value = 132; break;
    case SHARED_PER_SM: *value = 233472; break;
    case SHARED_PER_BLOCK: *value = 232448; break;
    default: *value = 65536;
  }
  return SUCCESS;
}

int cuFuncGetAttribute(int* value, int attribute, void* function) {
  *value = attribute == MOST_THREADS ? 1024 : 0;
  return SUCCESS;
}

int cuPointerGetAttribute(uint64_t* on_device, int attribute, uint64_t pointer) {
  *on_device = pointer;
  return SUCCESS;
}

int cuGetErrorString(int error, const char** text) { return *text = "invalid value", SUCCESS; }
int cuDriverGetVersion(int* version) { return *version = 13000, SUCCESS; }
int cuDeviceGet(int* device, int ordinal) { return *device = 0, SUCCESS; }
int cuCtxGetDevice(int* device) { return *device = 0, SUCCESS; }
int cuCtxGetLimit(size_t* value, int limit) { return *value = 0, SUCCESS; }
int cuCtxGetCurrent(void** context) { return handle(context); }
int cuDevicePrimaryCtxRetain(void** context, int device) { return handle(context); }
int cuModuleLoadData(void** module, const void* image) { return handle(module); }
int cuModuleGetFunction(void** function, void* module, const char* name) { return handle(function); }

#define ACCEPTED(name) \
  int name() { return SUCCESS; }
ACCEPTED(cuCtxSetCurrent)
ACCEPTED(cuCtxSetLimit)
ACCEPTED(cuFuncSetAttribute)
ACCEPTED(cuFuncSetCacheConfig)
ACCEPTED(cuInit)
ACCEPTED(cuModuleUnload)
ACCEPTED(cuOccupancyMaxActiveClusters)
ACCEPTED(cuTensorMapEncodeIm2col)
ACCEPTED(cuTensorMapEncodeTiled)
