// A stand-in for libcuda, compiled against NVIDIA's cuda.h. It has two devices, keeps the real
// driver's rules on contexts, grids, shared memory and captures, and runs launches on the host. A module's image
// is the path of a library built from module.cpp.
#include <cuda.h>
#include <dlfcn.h>

#include <algorithm>
#include <mutex>
#include <string>
#include <vector>

#include "simt.h"

struct CUctx_st { int architecture, sms, max_shared_bytes; };
struct CUfunc_st { const Kernel* kernel; CUcontext context; unsigned max_dynamic_bytes = 48 << 10; };
struct CUmod_st { const Kernel* kernels; CUcontext context; };

namespace {

struct Launch {  // devtools/host/__init__.py mirrors this
  const char* name;
  CUstream stream;
  unsigned device, blocks, threads;
};
struct Node { const Kernel* kernel; Launch launch; std::vector<char> argument; };

CUctx_st devices[2] = {{89, 128, 99 << 10}, {86, 46, 99 << 10}};
thread_local std::vector<CUcontext> contexts;
std::mutex gpu;
std::vector<Launch> launches;
std::vector<Node> graph;
CUstream capturing;
Order order = FORWARD;
unsigned last_blocks = -1, first_blocks = -1;
std::string failing;
CUresult failure;

CUcontext current() { return contexts.empty() ? nullptr : contexts.back(); }

CUresult execute(const Kernel& kernel, const Launch& launch, const void* argument) {
  count_launch(kernel);
  gridDim.x = launch.blocks;
  const unsigned end = std::min(launch.blocks, first_blocks), first = end > last_blocks ? end - last_blocks : 0;
  for (unsigned i = first; i < end; ++i)
    if (!run_block(kernel, argument, order == FORWARD ? i : end - 1 - i + first, launch.threads, order))
      return CUDA_ERROR_LAUNCH_TIMEOUT;
  return CUDA_SUCCESS;
}

}  // namespace

#define MAY_FAIL if (failing == __func__) return failure
#define NEEDS_CONTEXT if (!current()) return CUDA_ERROR_INVALID_CONTEXT

extern "C" {

CUresult cuInit(unsigned flags) { MAY_FAIL; return flags ? CUDA_ERROR_INVALID_VALUE : CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int* version) { *version = CUDA_VERSION; return CUDA_SUCCESS; }

CUresult cuGetErrorName(CUresult error, const char** name) {
  *name = error == CUDA_ERROR_OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY" : nullptr;
  return *name ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuGetErrorString(CUresult error, const char** text) {
  *text = error == CUDA_ERROR_OUT_OF_MEMORY ? "out of memory" : nullptr;
  return *text ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

// Handles differ from ordinals, so that mixing them up fails.
CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  *device = 100 + ordinal;
  return ordinal == 0 || ordinal == 1 ? CUDA_SUCCESS : CUDA_ERROR_INVALID_DEVICE;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  if (device != 100 && device != 101) return CUDA_ERROR_INVALID_DEVICE;
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) *value = devices[device - 100].architecture / 10;
  else if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR) *value = devices[device - 100].architecture % 10;
  else if (attribute == CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT) *value = devices[device - 100].sms;
  else if (attribute == CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN) *value = devices[device - 100].max_shared_bytes;
  else return CUDA_ERROR_INVALID_VALUE;
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  if (device != 100 && device != 101) return CUDA_ERROR_INVALID_DEVICE;
  *context = &devices[device - 100];
  return CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext* context) { *context = current(); return CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext context) { contexts.push_back(context); return CUDA_SUCCESS; }

CUresult cuCtxPopCurrent(CUcontext* context) {
  NEEDS_CONTEXT;
  *context = current();
  contexts.pop_back();
  return CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  MAY_FAIL;
  NEEDS_CONTEXT;
  void* library = dlopen((const char*)image, RTLD_NOW);
  if (!library) return CUDA_ERROR_INVALID_IMAGE;
  *module = new CUmod_st{((const Kernel* (*)())dlsym(library, "simt_kernels"))(), current()};
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  for (const Kernel* kernel = module->kernels; kernel->name; ++kernel)
    if (!std::strcmp(kernel->name, name)) return *function = new CUfunc_st{kernel, module->context}, CUDA_SUCCESS;
  return CUDA_ERROR_NOT_FOUND;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  NEEDS_CONTEXT;
  if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES || value > function->context->max_shared_bytes)
    return CUDA_ERROR_INVALID_VALUE;
  function->max_dynamic_bytes = value;
  return CUDA_SUCCESS;
}

CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus* status) {
  NEEDS_CONTEXT;
  *status = stream && stream == capturing ? CU_STREAM_CAPTURE_STATUS_ACTIVE : CU_STREAM_CAPTURE_STATUS_NONE;
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        CUstream stream, void** arguments, void** extra) {
  const std::lock_guard<std::mutex> lock(gpu);
  MAY_FAIL;
  NEEDS_CONTEXT;
  if (function->context != current()) return CUDA_ERROR_INVALID_HANDLE;
  const Kernel& kernel = *function->kernel;
  if (grid_x < 1 || grid_x > 0x7fffffff || grid_y * grid_z * block_y * block_z != 1 ||
      block_x != kernel.max_threads || shared_bytes > function->max_dynamic_bytes || extra)
    return CUDA_ERROR_INVALID_VALUE;
  if (kernel.has_dynamic_shared && shared_bytes < kernel.shared_bytes) return CUDA_ERROR_ILLEGAL_ADDRESS;
  const Launch launch = {kernel.name, stream, unsigned(current() - devices), grid_x, block_x};
  launches.push_back(launch);
  const char* argument = (const char*)arguments[0];
  if (!stream || stream != capturing) return execute(kernel, launch, argument);
  graph.push_back({&kernel, launch, {argument, argument + kernel.argument_bytes}});
  return CUDA_SUCCESS;
}

// The tests' controls.

void standin_order(Order value) { order = value; }
void standin_run_last_blocks(unsigned count) { last_blocks = count; }
void standin_run_first_blocks(unsigned count) { first_blocks = count; }
void standin_fail(const char* function, CUresult result) { failing = function, failure = result; }
int standin_current_device() { return current() ? current() - devices : -1; }
void standin_set_device(int index) { contexts.assign(index >= 0, devices + (index > 0)); }

void standin_set_max_shared_bytes(int index, int bytes) { devices[index].max_shared_bytes = bytes; }

// What the last block left at the start of its shared memory.
void standin_read_shared(CUfunction function, char* to, unsigned bytes) { std::memcpy(to, function->kernel->shared, bytes); }

void standin_capture(CUstream stream) {
  if (stream) graph.clear();
  capturing = stream;
}

void standin_replay() {
  for (const Node& node : graph) execute(*node.kernel, node.launch, node.argument.data());
}

int standin_take_launches(Launch* to, int room) {
  const int count = std::min<int>(room, launches.size());
  std::copy_n(launches.end() - count, count, to);
  launches.clear();
  return count;
}

}  // extern "C"
