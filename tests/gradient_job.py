"""Saves the gradient of one batch, then the weights after some steps: DATA OUT LOSS, alone or under torchrun."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file
from support import SMALL_BURGERS

from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.kernels.operators import flatten
from hpc_ldm.training.distributed import distributed_context
from hpc_ldm.training.model_builder import ModelBuilder
from hpc_ldm.training.trainer import Trainer
from hpc_ldm.training.validation import Validator


def main(data, out, loss):
    with distributed_context("cpu") as context:
        save_file(results_of(data, loss, context), f"{out}{context.rank}")


def results_of(data, loss, context):
    # Odd sizes, so that the ranks' shares differ.
    pooling = ["model.pooled_levels=1", "train.augmentation=0"] if loss == "sampled" else []
    config = load_config(SMALL_BURGERS, ["train.batch_size=7", *pooling])
    extra_loss = None if pooling else lambda u, truth, t, mu: (u - truth).square()
    store = DatasetStore(data)
    training_set = TrainingSet(store, config.train.stride)
    model = ModelBuilder(config, store.manifest, training_set).model()
    trainer = Trainer(model, training_set, config.train, context, extra_loss)
    results = {"gradient": trainer.gradient(200)[1], "again": trainer.gradient(200)[1]}
    results["validation"] = torch.tensor(
        Validator(store, trainer.settings, context).errors(model, trainer.loss.relative_error).overall
    )
    for step in range(25):
        trainer.step(step)
    results["weights"] = flatten(trainer.optimizer.weights).detach()
    return results


if __name__ == "__main__":
    main(*sys.argv[1:])
    print("Threads left:", *(path.read_text().strip() for path in Path("/proc/self/task").glob("*/comm")))
