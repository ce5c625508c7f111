// The total weight of the pixels that each group of planes averages over.
#pragma once
#include <vector>

#include "reader.h"
#include "runtime.h"

// Sums one row of blocks of a mask.
inline double sum_of_blocks(const BlockReader<1>& reader, int width) {
  Block<1> buffer;
  double total = 0;
  for (int left = 0; left < width; left += BLOCK_SIDE) {
    const Rows block = reader.read(left, buffer);
    Floats sum = {};
    for (int row = 0; row < BLOCK_SIDE; ++row) {
      UNROLL
      for (int column = 0; column < BLOCK_SIDE; column += LANES) sum += block.at(row, column);
    }
    total += lane_sum(sum);
  }
  return total;
}

// The weight of one image without its outer `margin` pixels. That is its area, or its mask's sum.
inline double weight_of_image(const KernelParams& params, int b, int margin, int threads) {
  const Border inner = {params.height - 2 * margin, params.width - 2 * margin};
  if (!params.mask.data) return (double)inner.height * inner.width;

  Image inner_mask = params.mask;
  const i64 offset = inner_mask.at(0, 0, margin, margin) * element_bytes(inner_mask.format);
  inner_mask.data = static_cast<char*>(inner_mask.data) + offset;
  std::vector<double> sums(ceil_div(inner.height, BLOCK_SIDE));
  parallel_for(sums.size(), threads, [&](i64 task) {
    const BlockReader<1> reader(inner_mask, b, 0, task * BLOCK_SIDE, inner);
    sums[task] = sum_of_blocks(reader, inner.width);
  });

  double total = 0;
  for (double sum : sums) total += sum;
  return total;
}

// Gives each group's Sums with only the weights filled in. The kernel needs those first, because it
// scales the gradient by them as it goes.
inline std::vector<Sums> group_weights(const KernelParams& params, int threads) {
  std::vector<Sums> groups(params.planes() / params.planes_per_group());
  if (params.reduction == MAP) return groups;
  const int margin = map_margin(params);
  for (int b = 0; b < params.batch; ++b) {
    const double image_weight = weight_of_image(params, b, 0, threads);
    const double map_weight = margin ? weight_of_image(params, b, margin, threads) : image_weight;
    for (int c = 0; c < params.channels; ++c) {
      Sums& sums = groups[params.group_of(b, c)];
      sums.image_weight += image_weight;
      sums.map_weight += map_weight;
    }
  }
  return groups;
}
