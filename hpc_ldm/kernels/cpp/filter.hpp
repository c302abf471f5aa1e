// Convolution weights, packed in the order in which the tiles read them.
#pragma once

#include "image.hpp"

namespace {

// A filter's sizes. It has 3 taps along each axis of the grid, or 1. A 3D grid's first taps count among the inputs.
struct FilterShape {
  int outputs;
  int inputs;
  int rows;
  int columns;

  static FilterShape stencil(int outputs, int inputs, Grid grid) {
    return {outputs, grid.dimension == 3 ? 3 * inputs : inputs, grid.dimension == 1 ? 1 : 3, 3};
  }
  static FilterShape pointwise(int outputs, int inputs) { return {outputs, inputs, 1, 1}; }

  FilterShape adjoint() const { return {inputs, outputs, rows, columns}; }
  FilterShape line() const { return {outputs, inputs, 1, columns}; }
  Index weights() const { return Index{outputs} * inputs * rows * columns; }
  int inputs_in(int block) const { return std::min(kLanes, inputs - block * kLanes); }
};

// Packed weights, as Vec[output block][input block][row][input lane][column]. The same type accumulates a gradient.
class Filter : public FilterShape {
 public:
  Filter() = default;
  explicit Filter(FilterShape shape) : FilterShape(shape), packed_(blocks_of(outputs) * block_stride()) {}

  // Packs PyTorch's float[output][input][row][column].
  static Filter of(FilterShape shape, const float* weights) {
    Filter filter(shape);
    filter.each_vector<false>([&](Vec& v, Index first, Index stride, int lanes) {
      for (int lane = 0; lane < lanes; ++lane) v[lane] = weights[first + lane * stride];
    });
    return filter;
  }

  // The filter that carries gradients back through those weights: transposed and mirrored.
  static Filter adjoint_of(FilterShape shape, const float* weights) {
    Filter filter(shape.adjoint());
    filter.each_vector<true>([&](Vec& v, Index first, Index stride, int lanes) {
      for (int lane = 0; lane < lanes; ++lane) v[lane] = weights[first + lane * stride];
    });
    return filter;
  }

  // The inverse of `of`, or of `adjoint_of`.
  template <bool Adjoint = false>
  void unpack(float* weights) {
    each_vector<Adjoint>([&](Vec& v, Index first, Index stride, int lanes) {
      for (int lane = 0; lane < lanes; ++lane) weights[first + lane * stride] = v[lane];
    });
  }

  // One row of taps, as a filter for a 1D grid.
  Filter row(int index) const {
    Filter taps(line());
    each_block([&](int output, int input, int count) {
      std::copy_n(at(output, input, index), count, taps.at(output, input, 0));
    });
    return taps;
  }

  void set_row(int index, const Filter& taps) {
    each_block([&](int output, int input, int count) {
      std::copy_n(taps.at(output, input, 0), count, at(output, input, index));
    });
  }

  void operator+=(const Filter& other) {
    for (std::size_t i = 0; i < packed_.size(); ++i) packed_[i] += other.packed_[i];
  }

  Index block_stride() const { return Index{inputs} * rows * columns; }
  const Vec* at(int output_block, int input_block, int row) const {
    return packed_.data() + offset(output_block, input_block, row);
  }
  Vec* at(int output_block, int input_block, int row) {
    return packed_.data() + offset(output_block, input_block, row);
  }

 private:
  Buffer packed_;

  Index offset(int output_block, int input_block, int row) const {
    return output_block * block_stride() +
           (Index{input_block} * kLanes * rows + row * inputs_in(input_block)) * columns;
  }

  // Visits each pair of blocks with the number of vectors in one of its rows.
  template <class Visit>
  void each_block(Visit visit) const {
    for (int output = 0; output < blocks_of(outputs); ++output)
      for (int input = 0; input < blocks_of(inputs); ++input) visit(output, input, inputs_in(input) * columns);
  }

  // Visits each vector with the place of its first lane among PyTorch's weights, and the lanes' stride.
  template <bool Adjoint, class Visit>
  void each_vector(Visit visit) {
    const Index taps = rows * columns;
    const Index output_stride = Adjoint ? taps : inputs * taps;
    const Index input_stride = Adjoint ? outputs * taps : taps;
    Vec* v = packed_.data();
    for (int output = 0; output < outputs; output += kLanes)
      for (int block = 0; block < blocks_of(inputs); ++block)
        for (int row = 0; row < rows; ++row)
          for (int lane = 0; lane < inputs_in(block); ++lane)
            for (int column = 0; column < columns; ++column) {
              const Index tap = row * columns + column;
              const Index first = output * output_stride + (block * kLanes + lane) * input_stride;
              visit(*v++, first + (Adjoint ? taps - 1 - tap : tap), output_stride, std::min(kLanes, outputs - output));
            }
  }
};

}  // namespace
