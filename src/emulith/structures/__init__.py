"""Covariance between outputs. Pass one of these, or its name, to `fit`."""

from emulith.structures._auto.structure import Auto
from emulith.structures._field.structure import OuterProduct
from emulith.structures._independent import Independent
from emulith.structures._joint.convolution import Convolution
from emulith.structures._joint.lmc import LMC
from emulith.structures._joint.separable import Separable
from emulith.structures._model import Structure
from emulith.structures._pca import PCA
from emulith.structures._shared import Shared

__all__ = [
    "LMC",
    "PCA",
    "Auto",
    "Convolution",
    "Independent",
    "OuterProduct",
    "Separable",
    "Shared",
    "Structure",
]
