"""Thin adapters for ASTRA, TomoPy, Algotom and scikit-image. None imports its host until it is used."""

from .for_algotom import dgm_reconstruction
from .for_astra import register_astra
from .for_skimage import iradon
from .for_tomopy import tomopy_algorithm

__all__ = ["dgm_reconstruction", "iradon", "register_astra", "tomopy_algorithm"]
