"""`Detector`, the one name under which programs both build and recognise detectors."""

from spp_jax.detect.interface import BaseDetector
from spp_jax.detect.paper.detector import PaperDetector


class Detector(PaperDetector):
    """Called, it builds the paper's detector. To `isinstance`, every detector is one."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return (cls is Detector and BaseDetector in other.__mro__) or NotImplemented
