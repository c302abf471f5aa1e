"""The modal model: POD coordinates, and a dense vector field that least squares start."""

from hpc_ldm.model.base import ModelKind
from hpc_ldm.model.modal.autoencoder import PodAutoencoder
from hpc_ldm.model.modal.defaults import check_settings, complete_spec
from hpc_ldm.model.modal.descent import search
from hpc_ldm.model.modal.direct import direct_query
from hpc_ldm.model.modal.dynamics import ModalDynamics
from hpc_ldm.model.modal.twin import fit_twin

MODAL = ModelKind(
    PodAutoencoder,
    ModalDynamics,
    check_settings,
    complete_spec,
    scheme="rk4",
    own_settings=("degree", "neurons", "regression"),
    search=search,
    direct_query=direct_query,
    fit_twin=fit_twin,
)
