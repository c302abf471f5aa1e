"""The paper's model: a convolutional autoencoder around a convolutional neural ODE."""

from hpc_ldm.model.base import ModelKind
from hpc_ldm.model.conv.alternatives import finer_grid, mirror, more_channels
from hpc_ldm.model.conv.autoencoder import ConvAutoencoder
from hpc_ldm.model.conv.defaults import check_settings, complete_spec
from hpc_ldm.model.conv.dynamics import ConvDynamics

CONV = ModelKind(ConvAutoencoder, ConvDynamics, check_settings, complete_spec, (finer_grid, more_channels, mirror))
