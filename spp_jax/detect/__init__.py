"""Detection (section 4): proposals, window features, fine-tuning, SVMs and box regression."""

from typing import TYPE_CHECKING

from spp_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from spp_jax.data.detections import Detection, Detections
    from spp_jax.data.results import read_results, write_results
    from spp_jax.detect.config import (
        DetectorConfig,
        FineTuneConfig,
        LastStageConfig,
        MapPooling,
        ProposalConfig,
        RegressionConfig,
        SvmConfig,
        WindowConfig,
    )
    from spp_jax.detect.detector import Detector
    from spp_jax.detect.evaluation import DetectionScores, score_detections
    from spp_jax.detect.fitting import fit_detector
    from spp_jax.detect.learned.config import Framing, LearnedConfig
    from spp_jax.detect.learned.detector import LearnedDetector
    from spp_jax.detect.paper.finetune import fine_tune
    from spp_jax.detect.paper.proposer import Proposer
    from spp_jax.detect.paper.regression import fit_regressors
    from spp_jax.detect.paper.svm import fit_svms
    from spp_jax.detect.paper.training_set import TrainingSet, prepare_training_set
    from spp_jax.detect.presets import preset_config
    from spp_jax.detect.running import detect_all
    from spp_jax.detect.suppression import combine
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "data.detections": ["Detection", "Detections"],
            "data.results": ["read_results", "write_results"],
            "detect.config": [
                "DetectorConfig",
                "FineTuneConfig",
                "LastStageConfig",
                "MapPooling",
                "ProposalConfig",
                "RegressionConfig",
                "SvmConfig",
                "WindowConfig",
            ],
            "detect.detector": ["Detector"],
            "detect.suppression": ["combine"],
            "detect.evaluation": ["DetectionScores", "score_detections"],
            "detect.paper.finetune": ["fine_tune"],
            "detect.fitting": ["fit_detector"],
            "detect.learned.config": ["Framing", "LearnedConfig"],
            "detect.learned.detector": ["LearnedDetector"],
            "detect.presets": ["preset_config"],
            "detect.paper.proposer": ["Proposer"],
            "detect.paper.regression": ["fit_regressors"],
            "detect.running": ["detect_all"],
            "detect.paper.svm": ["fit_svms"],
            "detect.paper.training_set": ["TrainingSet", "prepare_training_set"],
        },
    )

__all__ = [
    "Detection",
    "DetectionScores",
    "Detections",
    "Detector",
    "DetectorConfig",
    "FineTuneConfig",
    "Framing",
    "LastStageConfig",
    "LearnedConfig",
    "LearnedDetector",
    "MapPooling",
    "ProposalConfig",
    "Proposer",
    "RegressionConfig",
    "SvmConfig",
    "TrainingSet",
    "WindowConfig",
    "combine",
    "detect_all",
    "fine_tune",
    "fit_detector",
    "fit_regressors",
    "fit_svms",
    "prepare_training_set",
    "preset_config",
    "read_results",
    "score_detections",
    "write_results",
]
