"""The public `latent` at tolerance 0 beside JAX, on one core. Both compute the paper's modulation of time."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.cases import NAMES, case_of
from benchmarks.page import table
from benchmarks.timing import Bench, ms, one_core, require_agreement, times
from hpc_ldm.model.surrogate import Surrogate


def run(bench: Bench) -> Iterator[str]:
    rows = []
    with warnings.catch_warnings(action="ignore"), one_core():
        from benchmarks import jax_peers  # JAX must start on one core

        for preset, name in list(NAMES.items())[: bench.size(2, 1)]:
            case = case_of(bench, preset)
            model = case.model("cpu", f"{preset}-paper")
            model.freeze()
            one = case.trajectory
            (mu,) = case.parameters(1)
            ours = partial(Surrogate(model).latent, one.u[0], one.t, mu, tolerance=0)
            calls = {}
            for peer in bench.size(jax_peers.PEERS, list(jax_peers.PEERS)[-1:]):
                start = model.encode(torch.from_numpy(one.u[:1]))
                calls[peer], path = jax_peers.with_modulation(jax_peers.PEERS[peer], model, start, one.t, mu)
                require_agreement(peer, [path], [ours()])
            seconds = {key: timing.median for key, timing in bench.race(calls | {"ours": ours}, rounds=9).items()}
            best = min(calls, key=seconds.__getitem__)
            rows.append(
                [name, best, ms(seconds[best]), ms(seconds["ours"]), times(seconds[best] / seconds["ours"]), "3x"]
            )
    yield table(["1000 steps", "the best of JAX", "its ms", "`latent`, ms", "ratio", "aim"], rows)
