// A stand-in for libamdhip64, compiled against HIP's own header, on top of driver.cpp's two devices.
// As in HIP, a thread always has a current device, and an error waits for hipGetLastError.
#include <hip/hip_runtime_api.h>

#include <utility>

extern "C" {  // driver.cpp's. Its error codes are HIP's too.
int cuModuleLoadData(hipModule_t*, const void*);
int cuModuleGetFunction(hipFunction_t*, hipModule_t, const char*);
int cuFuncSetAttribute(hipFunction_t, int, int);
int cuStreamIsCapturing(hipStream_t, hipStreamCaptureStatus*);
int cuLaunchKernel(hipFunction_t, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, hipStream_t,
                   void**, void**);
int standin_current_device();
void standin_set_device(int);
}

namespace {

thread_local hipError_t last_error = hipSuccess;

int current_device() {
  if (standin_current_device() < 0) standin_set_device(0);
  return standin_current_device();
}

template <class Function, class... Arguments> hipError_t on_current_device(Function function, Arguments... arguments) {
  current_device();
  const hipError_t status = (hipError_t)function(arguments...);
  if (status != hipSuccess) last_error = status;
  return status;
}

}  // namespace

hipError_t hipInit(unsigned flags) { return flags ? hipErrorInvalidValue : hipSuccess; }
hipError_t hipRuntimeGetVersion(int* version) { return *version = HIP_VERSION, hipSuccess; }
const char* hipGetErrorName(hipError_t error) { return error == hipErrorOutOfMemory ? "hipErrorOutOfMemory" : nullptr; }
const char* hipGetErrorString(hipError_t error) { return error == hipErrorOutOfMemory ? "out of memory" : nullptr; }
hipError_t hipGetLastError() { return std::exchange(last_error, hipSuccess); }
hipError_t hipGetDevice(int* device) { return *device = current_device(), hipSuccess; }

hipError_t hipSetDevice(int device) {
  if (device != 0 && device != 1) return last_error = hipErrorInvalidDevice;
  standin_set_device(device);
  return hipSuccess;
}

hipError_t hipModuleLoadData(hipModule_t* module, const void* image) {
  return on_current_device(cuModuleLoadData, module, image);
}

hipError_t hipModuleGetFunction(hipFunction_t* function, hipModule_t module, const char* name) {
  const hipError_t status = on_current_device(cuModuleGetFunction, function, module, name);
  // HIP lets any launch have 64 KB of dynamic shared memory.
  const int max_dynamic_shared_size_bytes = 8;
  if (status == hipSuccess) cuFuncSetAttribute(*function, max_dynamic_shared_size_bytes, 64 << 10);
  return status;
}

hipError_t hipStreamIsCapturing(hipStream_t stream, hipStreamCaptureStatus* status) {
  static_assert(hipStreamCaptureStatusNone == 0 && hipStreamCaptureStatusActive == 1);
  return on_current_device(cuStreamIsCapturing, stream, status);
}

hipError_t hipModuleLaunchKernel(hipFunction_t function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                                 unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                                 hipStream_t stream, void** arguments, void** extra) {
  if ((unsigned long long)grid_x * block_x >> 32) return last_error = hipErrorInvalidValue;
  return on_current_device(cuLaunchKernel, function, grid_x, grid_y, grid_z, block_x, block_y, block_z, shared_bytes,
                           stream, arguments, extra);
}
