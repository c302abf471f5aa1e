"""Saves the gradient of one batch, then the weights after some steps: DATA OUT, alone or under torchrun."""

import sys

import torch
from safetensors.torch import save_file
from support import SMALL_BURGERS

from hpc_ldm.config.loading import load_config
from hpc_ldm.data.part import TrainingPart
from hpc_ldm.data.reader import Store
from hpc_ldm.kernels.operators import flatten
from hpc_ldm.training.blueprint import Blueprint
from hpc_ldm.training.replicas import replicas
from hpc_ldm.training.stepper import Stepper
from hpc_ldm.training.validation import Validator


def main(data, out):
    # Odd sizes, so that the ranks' shares differ.
    config, store = load_config(SMALL_BURGERS, ["train.batch_size=7"]), Store(data)
    part = TrainingPart(store, config.train.stride)
    with replicas("cpu") as group:
        network = Blueprint(config, store.manifest, part).network()
        stepper = Stepper(network, part, config.train, group)
        results = {"gradient": stepper.gradient(200)[1], "again": stepper.gradient(200)[1]}
        results["validation"] = torch.tensor(Validator(store, 2, group)(network, stepper.loss.relative_error))
        for step in range(25):
            stepper(step)
        results["weights"] = flatten(stepper.optimizer.weights).detach()
        save_file(results, f"{out}{group.rank}")


if __name__ == "__main__":
    main(*sys.argv[1:])
