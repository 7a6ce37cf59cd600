"""Phantoms, noise and data sets."""

from learnfbp.data.clinical import clinical_geometry
from learnfbp.data.ellipses import Ellipses
from learnfbp.data.folder import ImageFolder
from learnfbp.data.lodopab import MU_MAX as MU_MAX
from learnfbp.data.lodopab import LoDoPaB, lodopab_geometry
from learnfbp.data.module import Batch, DataModule
from learnfbp.data.module import Batches as Batches
from learnfbp.data.module import Examples as Examples
from learnfbp.data.module import Varied as Varied
from learnfbp.data.module import as_examples as as_examples
from learnfbp.data.module import rank_and_world as rank_and_world
from learnfbp.data.noise import CorrelatedNoise, GaussianNoise, Noise, PoissonNoise, UniformNoise
from learnfbp.data.noise import blurred as blurred
from learnfbp.data.parts import Parts
from learnfbp.data.phantoms import (
    Ellipse,
    Phantom,
    Rectangle,
    shepp_logan,
    smooth_ellipses,
    smooth_shepp_logan,
    two_rectangles,
)
from learnfbp.data.shapes import Shapes
from learnfbp.data.source import SPLITS as SPLITS
from learnfbp.data.source import Source
from learnfbp.data.source import middle_slice as middle_slice
from learnfbp.data.splitting import USUAL_SHARES as USUAL_SHARES
from learnfbp.data.splitting import checked_shares as checked_shares
from learnfbp.data.splitting import divide as divide
from learnfbp.data.tube import Polychromatic, TubeNoise
from learnfbp.data.usual_noise import usual_attenuation as usual_attenuation
from learnfbp.data.usual_noise import usual_level as usual_level
from learnfbp.data.variety import Variety
from learnfbp.data.volumes import USUAL_SLICES as USUAL_SLICES
from learnfbp.data.volumes import Volumes

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "Batch",
    "CorrelatedNoise",
    "DataModule",
    "Ellipse",
    "Ellipses",
    "GaussianNoise",
    "ImageFolder",
    "LoDoPaB",
    "Noise",
    "Parts",
    "Phantom",
    "PoissonNoise",
    "Polychromatic",
    "Rectangle",
    "Shapes",
    "Source",
    "TubeNoise",
    "UniformNoise",
    "Variety",
    "Volumes",
    "clinical_geometry",
    "lodopab_geometry",
    "shepp_logan",
    "smooth_ellipses",
    "smooth_shepp_logan",
    "two_rectangles",
]
