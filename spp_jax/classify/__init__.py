"""Classification (section 3): multi-size training, test views, and transfer with SVMs."""

from typing import TYPE_CHECKING

from spp_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from spp_jax.classify.evaluation import ErrorRates, evaluate, predict
    from spp_jax.classify.label_evaluation import LabelScores, evaluate_labels
    from spp_jax.classify.training.config import TrainConfig
    from spp_jax.classify.training.loop import TrainResult, train
    from spp_jax.classify.transfer.choices import FineTuning
    from spp_jax.classify.transfer.classifier import Classifier
    from spp_jax.classify.transfer.features import FeatureSpec, extract_features
    from spp_jax.classify.transfer.fitting import fit_classifier
    from spp_jax.data.predictions import Prediction
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "data.predictions": ["Prediction"],
            "classify.evaluation": ["ErrorRates", "evaluate", "predict"],
            "classify.training.config": ["TrainConfig"],
            "classify.training.loop": ["TrainResult", "train"],
            "classify.transfer.classifier": ["Classifier"],
            "classify.transfer.choices": ["FineTuning"],
            "classify.transfer.fitting": ["fit_classifier"],
            "classify.label_evaluation": ["LabelScores", "evaluate_labels"],
            "classify.transfer.features": ["FeatureSpec", "extract_features"],
        },
    )

__all__ = [
    "Classifier",
    "ErrorRates",
    "FeatureSpec",
    "FineTuning",
    "LabelScores",
    "Prediction",
    "TrainConfig",
    "TrainResult",
    "evaluate",
    "evaluate_labels",
    "extract_features",
    "fit_classifier",
    "predict",
    "train",
]
