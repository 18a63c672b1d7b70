"""Analytic objects, their exact line integrals, and noise. Shares no code with the projectors."""

from .cone import ConeScanner
from .ellipsoids import Ellipsoid, Ellipsoids, cone_rays, fan_rays, parallel_rays
from .fresnel import propagated
from .instrument import IDEAL, Instrument
from .noise import hardened, matthews, photon_noise, psnr, registered
from .objects import (
    asymmetric,
    asymmetric_3d,
    cluster,
    flat_plate,
    foam,
    foam_3d,
    grains,
    grains_3d,
    sheet,
    shepp_logan,
)
from .plates import OUTLINES, plate
from .pores import porous
from .raw import RawScan, raw_scan
from .scanner import Scanner, rod, tube
from .textures import textured
from .waves import soft_lumps, textured_rod

__all__ = [
    "IDEAL",
    "OUTLINES",
    "ConeScanner",
    "Ellipsoid",
    "Ellipsoids",
    "Instrument",
    "RawScan",
    "Scanner",
    "asymmetric",
    "asymmetric_3d",
    "cluster",
    "cone_rays",
    "fan_rays",
    "flat_plate",
    "foam",
    "foam_3d",
    "grains",
    "grains_3d",
    "hardened",
    "matthews",
    "parallel_rays",
    "photon_noise",
    "plate",
    "porous",
    "propagated",
    "psnr",
    "raw_scan",
    "registered",
    "rod",
    "sheet",
    "shepp_logan",
    "soft_lumps",
    "textured",
    "textured_rod",
    "tube",
]
