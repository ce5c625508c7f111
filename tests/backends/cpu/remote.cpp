// Serves ssim_loss over standard input and output, for a build that this processor cannot load.
// A request is a KernelParams and then, for each of its pointers, a size and that many bytes. The reply
// is those bytes again, after the call.
#include <cstdio>
#include <vector>

#include "params.h"

extern "C" int ssim_loss(const KernelParams* params, int threads);

int main() {
  for (KernelParams p; std::fread(&p, sizeof p, 1, stdin); std::fflush(stdout)) {
    std::vector<std::vector<char>> buffers;
    for (void** pointer : {&p.x.data, &p.y.data, &p.mask.data, &p.map.data, &p.grad_output.data,
                           &p.l1_grad_output.data, &p.gradient.data, (void**)&p.value, (void**)&p.l1, (void**)&p.ssim}) {
      i64 size;
      if (!std::fread(&size, sizeof size, 1, stdin)) return 1;
      if (size && !std::fread(*pointer = buffers.emplace_back(size).data(), size, 1, stdin)) return 1;
    }
    if (ssim_loss(&p, 2)) return 1;
    for (const auto& buffer : buffers) std::fwrite(buffer.data(), buffer.size(), 1, stdout);
  }
}
