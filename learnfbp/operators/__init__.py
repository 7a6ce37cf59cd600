"""The Radon transform and back-projection."""

from learnfbp.operators.autograd import apply_operator as apply_operator
from learnfbp.operators.autograd import check_tensor as check_tensor
from learnfbp.operators.backends import make_table as make_table
from learnfbp.operators.cone import cone_rays as cone_rays
from learnfbp.operators.fan import fan_rays as fan_rays
from learnfbp.operators.footprints import FOOTPRINTS as FOOTPRINTS
from learnfbp.operators.footprints import INTERPOLATIONS as INTERPOLATIONS
from learnfbp.operators.footprints import keys as keys
from learnfbp.operators.footprints import weighted_footprints as weighted_footprints
from learnfbp.operators.fourier import fourier_rays as fourier_rays
from learnfbp.operators.helix import fading_rows as fading_rows
from learnfbp.operators.helix import helix_rays as helix_rays
from learnfbp.operators.kernels.runtime import kernel as kernel
from learnfbp.operators.kernels.tiled_slab import TiledSlab as TiledSlab
from learnfbp.operators.modules import BackProjection, Radon, portable_call, triton_call
from learnfbp.operators.orbit_gradient import apply_on_orbit as apply_on_orbit
from learnfbp.operators.orbit_gradient import orbit_with as orbit_with
from learnfbp.operators.path_gradient import apply_along as apply_along
from learnfbp.operators.path_gradient import path_with as path_with
from learnfbp.operators.pieces import Piece as Piece
from learnfbp.operators.pieces import groups as groups
from learnfbp.operators.roll import roll_of as roll_of
from learnfbp.operators.roll import sheared as sheared
from learnfbp.operators.threads import run_jobs as run_jobs
from learnfbp.operators.vectors import ray_table as ray_table
from learnfbp.operators.vectors import vector_rays as vector_rays

# The public names. The others above are offered to the package's own layers.
__all__ = ["BackProjection", "Radon", "portable_call", "triton_call"]
