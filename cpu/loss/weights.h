// The weights of the pixels that each group of planes averages over.
#pragma once
#include <vector>

#include "blocks.h"
#include "runtime.h"
// After simd.h, whose overloads its templates must see.
#include "ssim_math.h"

// The sum of one image's mask without its outer `margin` pixels.
inline double mask_sum(const KernelParams& p, int b, int margin, int threads) {
  const int height = p.height - 2 * margin, width = p.width - 2 * margin;
  if (!p.mask.data) return (double)height * width;
  Image inner = p.mask;
  inner.data = (char*)inner.data + inner.at(0, 0, margin, margin) * pixel_bytes(inner.format);
  std::vector<double> sums(ceil_div(height, LANES));
  parallel_for(sums.size(), threads, [&](i64 block) {
    const BlockReader reader(inner, b, 0, block * LANES, height, width, SAME, 0, 1);
    double total = 0;
    for (int left = 0; left < width; left += LANES) {
      Floats rows[LANES], sum = {};
      reader.read(left, rows);
      for (const Floats& row : rows) sum += row;
      total += lane_sum(sum);
    }
    sums[block] = total;
  });
  double total = 0;
  for (double sum : sums) total += sum;
  return total;
}

// Each group's weights. The gradient is scaled by them as it is made, so they come first.
inline std::vector<Sums> group_weights(const KernelParams& p, int threads) {
  std::vector<Sums> groups(p.planes() / p.planes_per_group());
  if (p.reduction == MAP) return groups;
  for (int b = 0; b < p.batch; ++b) {
    const double image = mask_sum(p, b, 0, threads);
    const double map = p.padding == VALID ? mask_sum(p, b, map_margin(p), threads) : image;
    for (int c = 0; c < p.channels; ++c) {
      Sums& sums = groups[p.group_of(b, c)];
      sums.image_weight += image, sums.map_weight += map;
    }
  }
  return groups;
}
