// Winograd's F(4, 3) (Lavin and Gray, 2016): along one axis, six products give four outputs, in place of twelve.
#pragma once

#include <array>

#include "filter.hpp"

namespace {

constexpr int kPlanes = 6;
using Four = std::array<Vec, 4>;
using Six = std::array<Vec, kPlanes>;

// Transforms the four inputs from `in` on, `step` apart, and their two neighbours unless those are padding.
ALWAYS_INLINE Six transform_inputs(const Vec* in, Index step, bool is_first, bool is_last) {
  const Vec before = is_first ? Vec{} : in[-step];
  const Vec after = is_last ? Vec{} : in[4 * step];
  const Vec a = in[0];
  const Vec b = in[step];
  const Vec c = in[2 * step];
  const Vec d = in[3 * step];
  const Vec even = d - 4.f * b;
  const Vec odd = c - 4.f * a;
  const Vec far_even = d - b;
  const Vec far_odd = c - a;
  return {4.f * before + (d - 5.f * b), even + odd, even - odd, far_even + 2.f * far_odd, far_even - 2.f * far_odd,
          4.f * a + (after - 5.f * c)};
}

// Every output takes this product once, so it carries the bias.
constexpr int kBiasPlane = 1;

// `addend` may be null, or `out`.
ALWAYS_INLINE void transform_products(const Six& m, const Vec* addend, Vec* out, Index first, Index step) {
  const Vec even = m[1] + m[2];
  const Vec odd = m[1] - m[2];
  const Vec far_even = m[3] + m[4];
  const Vec far_odd = m[3] - m[4];
  Four y{m[0] + even + far_even, odd + 2.f * far_odd, even + 4.f * far_even, m[5] + odd + 8.f * far_odd};
  if (addend)
    UNROLLED_FOR (int i = 0; i < 4; ++i) y[i] += addend[first + i * step];
  UNROLLED_FOR (int i = 0; i < 4; ++i) out[first + i * step] = y[i];
}

// Takes the gradients of four outputs to those of the six products.
ALWAYS_INLINE Six transform_products_adjoint(const Vec* out, Index step) {
  const Vec a = out[0];
  const Vec b = out[step];
  const Vec c = out[2 * step];
  const Vec d = out[3 * step];
  const Vec even = a + c;
  const Vec odd = b + d;
  const Vec far_even = a + 4.f * c;
  const Vec far_odd = b + 4.f * d;
  return {a, even + odd, even - odd, far_even + 2.f * far_odd, far_even - 2.f * far_odd, d};
}

ALWAYS_INLINE void scatter(const Six& values, Vec* target, Index apart) {
  UNROLLED_FOR (int plane = 0; plane < kPlanes; ++plane) target[plane * apart] = values[plane];
}

ALWAYS_INLINE Six gather(const Vec* from, Index apart) {
  return {from[0], from[apart], from[2 * apart], from[3 * apart], from[4 * apart], from[5 * apart]};
}

// A transformed filter has six taps along the grid's first axis.
inline FilterShape transformed(FilterShape shape) {
  (shape.rows == 3 ? shape.rows : shape.columns) = kPlanes;
  return shape;
}

// Calls visit(the first of three taps, the first of their six planes, the step between either) all over a filter.
template <class Visit>
void each_stencil(Filter& filter, Filter& planes, Visit visit) {
  for (int output = 0; output < blocks_of(filter.outputs); ++output)
    for (int input = 0; input < blocks_of(filter.inputs); ++input) {
      Vec* taps = filter.at(output, input, 0);
      Vec* six = planes.at(output, input, 0);
      const int lanes = filter.inputs_in(input);
      if (filter.rows == 3)
        for (int i = 0; i < 3 * lanes; ++i) visit(taps + i, six + i, 3 * lanes);
      else
        for (int i = 0; i < lanes; ++i) visit(taps + 3 * i, six + kPlanes * i, 1);
    }
}

inline Filter transform_filter(Filter filter) {
  Filter planes(transformed(filter));
  each_stencil(filter, planes, [](const Vec* g, Vec* six, Index step) {
    const Vec a = g[0];
    const Vec b = g[step];
    const Vec c = g[2 * step];
    const Vec even = (a + c) * (-1 / 6.f);
    const Vec odd = b * (-1 / 6.f);
    const Vec far_even = (a + 4.f * c) * (1 / 24.f);
    const Vec far_odd = b * (1 / 12.f);
    scatter({0.25f * a, even + odd, even - odd, far_even + far_odd, far_even - far_odd, c}, six, step);
  });
  return planes;
}

inline Filter transform_filter_adjoint(FilterShape shape, Filter& planes) {
  Filter filter(shape);
  each_stencil(filter, planes, [](Vec* g, const Vec* six, Index step) {
    const Six m = gather(six, step);
    const Vec even = (m[1] + m[2]) * (-1 / 6.f);
    const Vec far_even = (m[3] + m[4]) * (1 / 24.f);
    g[0] = 0.25f * m[0] + even + far_even;
    g[step] = (m[1] - m[2]) * (-1 / 6.f) + (m[3] - m[4]) * (1 / 12.f);
    g[2 * step] = even + 4.f * far_even + m[5];
  });
  return filter;
}

}  // namespace
