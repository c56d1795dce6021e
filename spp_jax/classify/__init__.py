"""Classification (section 3): multi-size training, test views, and transfer with SVMs."""

from spp_jax.classify.evaluation import ErrorRates, evaluate, predict
from spp_jax.classify.training.config import TrainConfig
from spp_jax.classify.training.loop import TrainResult, train
from spp_jax.classify.transfer.classifier import Classifier, fit_classifier
from spp_jax.classify.transfer.features import FeatureSpec, extract_features

__all__ = [
    "Classifier",
    "ErrorRates",
    "FeatureSpec",
    "TrainConfig",
    "TrainResult",
    "evaluate",
    "extract_features",
    "fit_classifier",
    "predict",
    "train",
]
