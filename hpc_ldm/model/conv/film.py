"""From time, parameters and inputs to the scales and shifts of the vector field's hidden channels."""

import torch
from torch import Tensor, nn

from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.model.clock import Clock, sinusoidal_encoding


class Film(nn.Module):
    """Feature-wise linear modulation (FiLM): a small network that gives each hidden channel a scale and a shift."""

    def __init__(self, settings: ModelSettings, clock: Clock, parameters: int, signals: int) -> None:
        super().__init__()
        self.settings = settings
        self._clock = clock
        self.steady = not (clock.input_count or signals)
        parameter_inputs = parameters * (settings.encoding_size if settings.parameter_input == "sinusoidal" else 1)
        inputs = max(1, clock.input_count + parameter_inputs + signals)
        width = settings.embedding or 0
        hidden: list[nn.Module] = []
        for size in (inputs, width) if width else ():
            hidden += [nn.Linear(size, width, dtype=torch.float32), nn.ELU(inplace=True)]
        output = nn.Linear(width or inputs, 4 * settings.channels, dtype=torch.float32)
        self.layers = nn.Sequential(*hidden, output)
        with torch.no_grad():  # Scales start near one, and shifts near zero.
            if not width:
                output.weight.mul_(0.2)
                output.bias.mul_(0.1)
            output.bias.view(2, 2, -1)[:, 0] += 1

    def forward(self, time: Tensor, mu: Tensor, signals: Tensor) -> Tensor:
        """Returns the modulation (batch, step, stage, layer, scale and shift, channel).

        The latent time is (batch, step, stage) and the scaled mu is (batch, parameter). `signals` has the scaled
        inputs (batch, step, stage, input). All are in float64.
        """
        inputs = self.constants(mu)[:, None, None].expand(*time.shape, -1)
        if not self.steady:
            inputs = torch.cat([*self._clock.inputs(time), inputs, signals], -1)
        rows = inputs.to(next(self.parameters()).dtype).flatten(0, 2)
        return self.layers(rows).view(*time.shape, 2, 2, self.settings.channels)

    def constants(self, mu: Tensor) -> Tensor:
        """Returns the network's inputs (batch, input) that time does not change. One without any other gets a zero."""
        settings = self.settings
        if settings.parameter_input == "sinusoidal":
            mu = sinusoidal_encoding(mu, settings.encoding_size, settings.encoding_base).flatten(1)
        return mu.new_zeros(len(mu), 1) if self.steady and not mu.shape[1] else mu
