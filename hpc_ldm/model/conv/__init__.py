"""The paper's model: a convolutional autoencoder around a convolutional neural ODE."""

from hpc_ldm.model.base import ModelKind
from hpc_ldm.model.conv.alternatives import finer_grid, more_channels, same_everywhere, shifted_windows
from hpc_ldm.model.conv.autoencoder import ConvAutoencoder
from hpc_ldm.model.conv.defaults import check_settings, complete_spec, local_recipe
from hpc_ldm.model.conv.direct import direct_query
from hpc_ldm.model.conv.dynamics import ConvDynamics

CONV = ModelKind(
    ConvAutoencoder,
    ConvDynamics,
    check_settings,
    complete_spec,
    alternatives=(same_everywhere, shifted_windows, more_channels, finer_grid),
    own_settings=(
        "widths",
        "pooled_levels",
        "activation",
        "latent_channels",
        "modes",
        "cell_averages",
        "channels",
        "embedding",
        "boundary",
    ),
    recipe=local_recipe,
    direct_query=direct_query,
)
