// The Python bindings. This file is built once per instruction set, each time as a module of its own,
// so that the linker can never hand an older processor a newer instruction.
#include "arguments.hpp"
#include "dense_rollout.hpp"
#include "query_bindings.hpp"
#include "sparse_level.hpp"

namespace {

template <class Array>
RolloutPlan rollout_plan(const Array& start, const Input& dt, const Input& modulation,
                         const std::vector<float>& tableau, const std::vector<int>& slope_indices,
                         const std::vector<int>& periodic) {
  const Grid grid = grid_of(start, periodic);
  require(dt.ndim() == 2 && dt.shape(0) == start.shape(0), "array of steps");
  require(modulation.ndim() == 6 && channels_of(modulation) > 0, "modulation");
  const int stages = stages_of(tableau.size());
  const bool steady = modulation.shape(1) == 1 && modulation.shape(2) == 1;
  const Ghosts ghosts = ghosts_of(slope_indices, grid, channels_of(start));
  const VectorFieldPlan vector_field{grid, channels_of(start), channels_of(modulation)};
  RolloutPlan plan{vector_field, static_cast<Index>(dt.shape(1)), stages, tableau, steady, ghosts};
  sized(modulation, start.shape(0) * plan.modulation_size(), "modulation");
  return plan;
}

void rollout(Input start, Input dt, Input modulation, Input weights, std::vector<float> tableau,
             std::vector<int> slope_indices, std::vector<int> periodic, Output path, Output tape, int threads) {
  require(threads > 0, "thread count");
  const RolloutPlan plan = rollout_plan(start, dt, modulation, tableau, slope_indices, periodic);
  const Index batch = start.shape(0);
  const PackedLayers layers =
      pack(plan.vector_field.layers, sized(weights, plan.vector_field.weights.used, "weight vector"), Packed::forward);
  float* const paths = sized(path, batch * plan.path_size(), "path");
  Vec* const records = tapes(tape, batch * plan.tape_size());
  ask_for_huge_pages(tape);
  const nb::gil_scoped_release unlocked;
  const auto task = [&](Rollout& worker, Index i) {
    worker.run(start.data() + i * plan.vector_field.state_size(), dt.data() + i * plan.steps,
               modulation.data() + i * plan.modulation_size(), paths + i * plan.path_size(),
               records ? records + i * plan.tape_size() : nullptr);
  };
  for_each_sample<Rollout>(batch, threads, task, plan, layers);
}

void rollout_backward(Input dt, Input modulation, Input weights, std::vector<float> tableau,
                      std::vector<int> slope_indices, std::vector<int> periodic, Input path, Input tape,
                      Input path_gradient, Output start_gradient, Output dt_gradient, Output modulation_gradient,
                      Output weight_gradient, int threads) {
  require(threads > 0, "thread count");
  const RolloutPlan plan = rollout_plan(start_gradient, dt, modulation, tableau, slope_indices, periodic);
  const Index batch = start_gradient.shape(0);
  const Index steps = plan.steps;
  const Index path_size = plan.path_size();
  const Index modulation_size = plan.modulation_size();
  sized(weights, plan.vector_field.weights.used, "weight vector");
  sized(weight_gradient, weights.size(), "weight gradient");
  sized(path, batch * path_size, "path");
  sized(path_gradient, path.size(), "path gradient");
  sized(dt_gradient, dt.size(), "step gradient");
  sized(modulation_gradient, modulation.size(), "modulation gradient");
  const Vec* const records = tapes(tape, batch * plan.tape_size());
  require(records || batch * steps == 0, "tape");
  const nb::gil_scoped_release unlocked;
  const Packed first_layer = Packed::forward(plan.vector_field.layers[0], weights.data());
  const PackedLayers adjoints = pack(plan.vector_field.layers, weights.data(), Packed::backward);
  const auto task = [&](RolloutAdjoint& worker, Index i) {
    worker.run(dt.data() + i * steps, modulation.data() + i * modulation_size, path.data() + i * path_size,
               records + i * plan.tape_size(), path_gradient.data() + i * path_size,
               start_gradient.data() + i * plan.vector_field.state_size(), dt_gradient.data() + i * steps,
               modulation_gradient.data() + i * modulation_size);
  };
  auto workers = for_each_sample<RolloutAdjoint>(batch, threads, task, plan, first_layer, adjoints);
  gather_gradients(workers, weight_gradient.data(), threads);
}

void coder(Input in, Input weights, int outputs, std::vector<int> widths, bool is_decoder, std::vector<int> periodic,
           std::string activation, Output out, Output tape, int threads) {
  require(threads > 0, "thread count");
  const CoderPlan plan = coder_plan(in, outputs, widths, is_decoder, periodic, activation);
  const Index batch = in.shape(0);
  const PackedLayers layers = pack(plan.layers, sized(weights, plan.weights.used, "weight vector"), Packed::forward);
  sized(out, batch * plan.output_size(), "output");
  Vec* const records = tapes(tape, batch * plan.tape.used);
  ask_for_huge_pages(tape);
  const nb::gil_scoped_release unlocked;
  const auto task = [&](Coder& worker, Index i) {
    worker.run(in.data() + i * plan.input_size(), out.data() + i * plan.output_size(),
               records ? records + i * plan.tape.used : nullptr);
  };
  for_each_sample<Coder>(batch, threads, task, plan, layers);
}

void coder_backward(Input in, Input weights, int outputs, std::vector<int> widths, bool is_decoder,
                    std::vector<int> periodic, std::string activation, Input tape, Input out_gradient,
                    Output in_gradient, Output weight_gradient, int threads) {
  require(threads > 0, "thread count");
  const CoderPlan plan = coder_plan(in, outputs, widths, is_decoder, periodic, activation);
  const Index batch = in.shape(0);
  sized(weights, plan.weights.used, "weight vector");
  sized(weight_gradient, weights.size(), "weight gradient");
  sized(out_gradient, batch * plan.output_size(), "output gradient");
  float* const in_gradients = in_gradient.size() ? sized(in_gradient, in.size(), "input gradient") : nullptr;
  const Vec* const records = tapes(tape, batch * plan.tape.used);
  require(records || batch == 0, "tape");
  const nb::gil_scoped_release unlocked;
  const PackedLayers adjoints = pack(plan.layers, weights.data(), Packed::backward);
  const auto task = [&](CoderAdjoint& worker, Index i) {
    worker.run(in.data() + i * plan.input_size(), records + i * plan.tape.used,
               out_gradient.data() + i * plan.output_size(),
               in_gradients ? in_gradients + i * plan.input_size() : nullptr);
  };
  auto workers = for_each_sample<CoderAdjoint>(batch, threads, task, plan, adjoints);
  gather_gradients(workers, weight_gradient.data(), threads);
}

// Checks a table [point][entry] of places among so many points.
PointTable point_table(const Indices& table, Index points, const char* what) {
  require(table.ndim() == 2 && table.shape(1) > 0, what);
  for (std::size_t i = 0; i < table.size(); ++i) require(table.data()[i] >= 0 && table.data()[i] < points, what);
  return {table.data(), static_cast<Index>(table.shape(0)), static_cast<Index>(table.shape(1))};
}

void sparse_level(Input coarse, Indices corners, Input shares, Indices inner, Indices outer, Input weights,
                  std::string activation, Output out, int threads) {
  require(threads > 0, "thread count");
  require(coarse.ndim() == 3 && channels_of(coarse) > 0, "number of axes");
  const int channels = channels_of(coarse);
  const Index batch = coarse.shape(0);
  const PointTable blend = point_table(corners, coarse.shape(1), "table of corners");
  const PointTable first = point_table(inner, blend.points + 1, "inner table");
  const PointTable second = point_table(outer, first.points + 1, "outer table");
  require(first.entries == second.entries, "outer table");
  for (Index point = 0; point < second.points; ++point) require(second.centre(point) < first.points, "outer table");
  const SparsePlan plan(channels, blend, sized(shares, corners.size(), "table of shares"), first, second,
                        sized(weights, 2 * (first.entries * channels + 1) * channels, "weight vector"),
                        activation_of(activation));
  sized(out, batch * second.points * channels, "output");
  const nb::gil_scoped_release unlocked;
  const auto task = [&](SparseLevel& worker, Index i) {
    worker.run(coarse.data() + i * coarse.shape(1) * channels, out.data() + i * second.points * channels);
  };
  for_each_sample<SparseLevel>(batch, threads, task, plan);
}

// A batch's inputs, or their gradients. The samples of a system share its limit and its weights.
template <class Array>
struct DenseBatch {
  Array dt, limits, forcing, signals, operators, hidden;

  void check(const DensePlan& plan, const Indices& systems) const {
    const Index batch = systems.size();
    const Index count = limits.size();
    sized(dt, batch * plan.steps, "array of steps");
    sized(forcing, forcing.size() ? batch * plan.steps * plan.stages * plan.size : 0, "forcing");
    sized(signals, batch * plan.steps * plan.stages * plan.signals, "array of signals");
    sized(operators, count * plan.features() * plan.size, "array of operators");
    sized(hidden, count * plan.first_product() * plan.neurons, "hidden layer");
    for (Index i = 0; i < batch; ++i) require(systems.data()[i] >= 0 && systems.data()[i] < count, "system");
  }

  DenseSample<typename Array::Scalar> sample(const DensePlan& plan, Index i, Index system) const {
    return {dt.data() + i * plan.steps,
            limits.data() + system,
            forcing.size() ? forcing.data() + i * plan.steps * plan.stages * plan.size : nullptr,
            signals.data() + i * plan.steps * plan.stages * plan.signals,
            operators.data() + system * plan.features() * plan.size,
            hidden.data() + system * plan.first_product() * plan.neurons};
  }
};

DensePlan dense_plan(const DenseBatch<DoubleInput>& in, const Indices& systems, const std::vector<double>& tableau,
                     const std::vector<int>& factors) {
  require(in.dt.ndim() == 2 && in.operators.ndim() == 3 && in.hidden.ndim() == 3, "number of axes");
  const DensePlan plan{channels_of(in.operators),
                       static_cast<Index>(in.hidden.shape(1)) - 1 - channels_of(in.operators),
                       channels_of(in.hidden),
                       static_cast<Index>(in.dt.shape(1)),
                       stages_of(tableau.size()),
                       tableau,
                       factors};
  require(plan.size > 0 && plan.signals >= 0 && factors.size() % 2 == 0, "size");
  for (Index k = 0; k < 2 * plan.products(); ++k)
    require(factors[k] >= 0 && factors[k] < plan.first_product() + k / 2, "factor");
  in.check(plan, systems);
  return plan;
}

void dense_rollout(DoubleInput start, DoubleInput dt, DoubleInput limits, DoubleInput forcing, DoubleInput signals,
                   DoubleInput operators, DoubleInput hidden, Indices systems, std::vector<double> tableau,
                   std::vector<int> factors, DoubleOutput path, int threads) {
  require(threads > 0, "thread count");
  const DenseBatch<DoubleInput> in{dt, limits, forcing, signals, operators, hidden};
  const DensePlan plan = dense_plan(in, systems, tableau, factors);
  const Index batch = systems.size();
  const Index path_size = (plan.steps + 1) * plan.size;
  sized(start, batch * plan.size, "start");
  sized(path, batch * path_size, "path");
  const nb::gil_scoped_release unlocked;
  const auto task = [&](DenseRollout& worker, Index i) {
    worker.run(start.data() + i * plan.size, in.sample(plan, i, systems.data()[i]), path.data() + i * path_size);
  };
  for_each_sample<DenseRollout>(batch, threads, task, plan);
}

// One thread takes all the samples of a system, since they add to the same gradients.
void dense_rollout_backward(DoubleInput path, DoubleInput dt, DoubleInput limits, DoubleInput forcing,
                            DoubleInput signals, DoubleInput operators, DoubleInput hidden, Indices systems,
                            std::vector<double> tableau, std::vector<int> factors, DoubleInput path_gradient,
                            DoubleOutput start_gradient, DoubleOutput dt_gradient, DoubleOutput limit_gradient,
                            DoubleOutput forcing_gradient, DoubleOutput signal_gradient, DoubleOutput operator_gradient,
                            DoubleOutput hidden_gradient, int threads) {
  require(threads > 0, "thread count");
  const DenseBatch<DoubleInput> in{dt, limits, forcing, signals, operators, hidden};
  const DenseBatch<DoubleOutput> out{dt_gradient,     limit_gradient,    forcing_gradient,
                                     signal_gradient, operator_gradient, hidden_gradient};
  const DensePlan plan = dense_plan(in, systems, tableau, factors);
  out.check(plan, systems);
  const Index batch = systems.size();
  const Index path_size = (plan.steps + 1) * plan.size;
  sized(path, batch * path_size, "path");
  sized(path_gradient, path.size(), "path gradient");
  sized(start_gradient, batch * plan.size, "start gradient");
  sized(limit_gradient, limits.size(), "limit gradient");
  const nb::gil_scoped_release unlocked;
  for (const auto* array : {&out.dt, &out.limits, &out.operators, &out.hidden})
    std::fill_n(array->data(), array->size(), 0.);
  const auto task = [&](DenseRollout& worker, Index system) {
    for (Index i = 0; i < batch; ++i)
      if (systems.data()[i] == system)
        worker.pull_back(path.data() + i * path_size, in.sample(plan, i, system), path_gradient.data() + i * path_size,
                         start_gradient.data() + i * plan.size, out.sample(plan, i, system));
  };
  for_each_sample<DenseRollout>(limits.size(), threads, task, plan);
}

// Lists those that this processor runs, best first. Only the portable module may be asked before the answer is known.
std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) names.push_back("avx512");
  if (avx2) names.push_back("avx2");
#endif
  names.push_back("portable");
  return names;
}

}  // namespace

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MODULE_NAME, m) {
  m.def("rollout", rollout);
  m.def("rollout_backward", rollout_backward);
  m.def("rollout_tape_size", [](Input start, Input dt, Input modulation, std::vector<float> tableau) {
    return rollout_plan(start, dt, modulation, tableau, {}, {}).tape_size() * kLanes;
  });
  m.def("coder", coder);
  m.def("coder_backward", coder_backward);
  m.def("coder_tape_size", [](Input in, int outputs, std::vector<int> widths, bool is_decoder) {
    return coder_plan(in, outputs, widths, is_decoder, {}, "elu").tape.used * kLanes;
  });
  m.def("sparse_level", sparse_level);
  m.def("dense_rollout", dense_rollout);
  m.def("dense_rollout_backward", dense_rollout_backward);
  define_queries(m);
  m.def("start_team", [](int threads) { parallel_for(0, std::max(1, threads), [](int) {}); });
  m.def("instruction_sets", instruction_sets);
  m.attr("code_digest") = CODE_DIGEST;
#if defined(_OPENMP) || defined(CALLS_LIBGOMP)
  m.attr("threaded") = true;
#else
  m.attr("threaded") = false;
#endif
}
